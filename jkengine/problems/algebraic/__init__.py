"""Problems from one scenario's model in Pyomo or CVXPY."""
