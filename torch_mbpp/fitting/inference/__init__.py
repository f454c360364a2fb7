"""What a fit can and cannot tell: uncertainty, warnings and checks of fit."""
