"""What users' folders hold, as versioned schemas. The classes that compute convert to and from these.

A field's name here is the stored name. To change one, raise the schema's format and add a migration.
"""
