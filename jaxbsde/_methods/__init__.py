"""The methods: their one interface, what they share, and a folder for each."""
