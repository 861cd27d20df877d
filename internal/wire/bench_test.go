package wire

import "testing"

func BenchmarkDecode(b *testing.B) {
	data := []byte(`{"b":1797875000000,"x":1797878600000,"w":1797871400000,"s":"dpJfnxLGN1","d":{"id":4711,"name":"Whiskers the Second",` +
		`"breed":"Norwegian Forest","owner":"household-4711","weight":3.75,"indoors":true,"toys":["yarn","mouse","laser"],` +
		`"born":1700000000,"note":"Sleeps on the keyboard for the best part of a day"}}`)
	b.ReportAllocs()
	for b.Loop() {
		if _, err := Decode(data); err != nil {
			b.Fatal(err)
		}
	}
}
