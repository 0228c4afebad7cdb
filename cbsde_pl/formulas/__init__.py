"""What a user gives as a number, a formula or a function, in checked form."""
