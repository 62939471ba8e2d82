"""Array helpers, compilation, random numbers, series and recursions. They know no model."""
