"""Single updates that the live and the offline filters share."""
