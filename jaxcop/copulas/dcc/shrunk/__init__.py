"""The dcc copula with `dynamics="shrunk"`: a slow matrix that is shrunk each day."""
