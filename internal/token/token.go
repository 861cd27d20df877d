// Package token makes random names that no other process will make too.
package token

import "math/rand/v2"

// New returns n characters of base 32. They only need to be unique, and math/rand/v2 is
// seeded by the system, so crypto/rand would add its size to every program for nothing.
func New(n int) string {
	const alphabet = "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"
	text := make([]byte, n)
	for i := range text {
		text[i] = alphabet[rand.N(len(alphabet))] //nolint:gosec // See above.
	}
	return string(text)
}
