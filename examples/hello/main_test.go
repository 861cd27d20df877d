package main

func Example() {
	main()
	// Output: Tom, a tabby <nil>
}
