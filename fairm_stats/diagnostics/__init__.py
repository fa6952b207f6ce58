"""What a fit says about itself. These modules see arrays only."""
