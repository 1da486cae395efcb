"""From a user's request, through blocks of series, to the estimates of a whole panel."""
