"""How `auto` answers: the cheapest engine first, and then dearer ones until some answer can be vouched for."""
