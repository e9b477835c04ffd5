"""What an agent is: the protocol, base classes that keep its books, and a step-by-step driver."""
