"""Properties as linear systems: long run, absorption, transient, derivatives, bounds."""
