"""Users' own soundings and uplinks, from numpy, MATLAB or a spreadsheet."""
