"""Is a decision within a tolerance of optimal?"""
