"""The score-driven one-factor copula of Nguyen, Ausin and Galeano."""
