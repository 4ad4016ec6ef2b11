"""One module for each part that joins the daemon through an Assembly."""
