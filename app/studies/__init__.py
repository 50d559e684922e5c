"""Studies: experiments run in phases, with a decision at the end."""
