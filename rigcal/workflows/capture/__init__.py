"""``rigcal capture``: taking views from live sensors, with advice on where to hold the board."""
