"""How sure a fit is: covariance, standard errors and profile intervals."""
