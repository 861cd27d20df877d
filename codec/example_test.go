package codec_test

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/cached/cached"
)

type Money struct{ cents int }

func (m Money) MarshalJSON() ([]byte, error)     { return json.Marshal(m.cents) }
func (m *Money) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &m.cents) }

// A type with unexported fields is kept if it marshals itself.
func Example_unexportedFields() {
	prices, err := cached.New[Money]("prices", cached.Options{URL: "memory://", Copy: true})
	if err != nil {
		panic(err)
	}
	defer prices.Close()

	fmt.Println(prices.GetOrElse(context.Background(), "milk", func(context.Context) (Money, error) {
		return Money{500}, nil
	}))
	// Output: {500} <nil>
}
