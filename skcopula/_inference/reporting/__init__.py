"""Tables and printed reports of a fit."""
