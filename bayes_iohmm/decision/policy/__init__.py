"""The POMDP, its policies, and the advice that they give."""
