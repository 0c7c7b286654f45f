"""What a measurement can give before it is made: bounds, valleys and the planner."""
