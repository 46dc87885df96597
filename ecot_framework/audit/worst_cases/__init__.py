"""The worst cases of a tester or an online rule, by enumeration and by linear programming."""
