"""Linear inverse problems with guarantees."""
