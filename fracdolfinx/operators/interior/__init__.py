"""The terms of the transport inside the domain, and ways to follow them without assembling."""
