package sim

import (
	"hash/fnv"
	"math/rand/v2"
	"slices"
	"time"
)

const ms = time.Millisecond

// dice are one actor's source of choices.
type dice struct{ *rand.Rand }

// newDice returns the same dice for the same arguments, whatever other goroutines have drawn.
func newDice(seed uint64, actor int, at time.Duration, about ...string) dice {
	h := fnv.New64a()
	for _, word := range slices.Sorted(slices.Values(about)) {
		h.Write([]byte(word))
	}
	first := rand.NewPCG(seed, uint64(actor)).Uint64()
	second := rand.NewPCG(h.Sum64(), uint64(at)).Uint64()
	return dice{rand.New(rand.NewPCG(first, second))}
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

// between is exact to the nanosecond, so that two events seldom share an instant.
func (d dice) between(least, most time.Duration) time.Duration {
	return least + time.Duration(d.Int64N(int64(most-least)))
}

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// some returns at least one of the choices, in their order.
func some(d dice, choices []string) []string {
	sure := d.IntN(len(choices))
	var chosen []string
	for i, choice := range choices {
		if i == sure || d.oneIn(2) {
			chosen = append(chosen, choice)
		}
	}
	return chosen
}
