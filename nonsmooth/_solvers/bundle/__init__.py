"""Cuts, their master problem, BMRM and the proximal bundle method."""
