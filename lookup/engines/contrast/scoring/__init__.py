"""How convincing an agreement is: what is measured of it, and the fitted model that judges that."""
