"""What a pump schedule for given hours must do, what one comes to, and how EPANET sees it."""
