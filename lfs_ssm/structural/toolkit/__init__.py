"""What a component is written with: settings, parameters, shocks, and a site for its equations."""
