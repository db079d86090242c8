"""The roles of a model. Each class here is a working default, or says what a model must supply."""
