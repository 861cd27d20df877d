package coder_test

import (
	"encoding/json"
	"math/big"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/codec"
)

type (
	account struct {
		Name string
		Hash string `json:"-"`
		Salt string `json:"-"`
	}
	// public leaves out ID, and has no method to unmarshal.
	public struct {
		ID   int
		Name string
	}
	// amount leaves out its currency both ways.
	amount struct {
		cents    int
		currency string
	}
	// scaled holds one number in several ways, as a decimal does.
	scaled struct{ digits, zeros int }
	// nullScaled is always null.
	nullScaled struct{ Number scaled }
)

func (p public) MarshalJSON() ([]byte, error) { return json.Marshal(object{"Name": p.Name}) }

func (a amount) MarshalText() ([]byte, error)       { return []byte(strconv.Itoa(a.cents)), nil }
func (a *amount) UnmarshalText(text []byte) error   { return json.Unmarshal(text, &a.cents) }
func (a amount) MarshalBinary() ([]byte, error)     { return a.MarshalText() }
func (a *amount) UnmarshalBinary(data []byte) error { return a.UnmarshalText(data) }

func (s scaled) value() int {
	for range s.zeros {
		s.digits *= 10
	}
	return s.digits
}

func (nullScaled) MarshalJSON() ([]byte, error) { return []byte("null"), nil }
func (*nullScaled) UnmarshalJSON([]byte) error  { return nil }

func (s scaled) IsZero() bool                     { return s.digits == 0 }
func (s scaled) Equal(other scaled) bool          { return s.value() == other.value() }
func (s scaled) MarshalJSON() ([]byte, error)     { return json.Marshal(s.value()) }
func (s *scaled) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &s.digits) }

func TestExcludedFieldThatHoldsDataIsNamedOnce(t *testing.T) {
	tom := account{Name: "Tom", Hash: "x"}
	warnsOnce(t, all, tom, "account.Hash")
	warnsOnce(t, all, account{Hash: "x"}, "account.Hash")
	warnsOnce(t, all, map[string][]*account{"a": {&tom}}, "account.Hash")
	warnsOnce(t, all, object{"a": tom}, "account.Hash")
	warnsOnce(t, all, struct{ account }{tom}, "Hash")
	warnsOnce(t, ourJSONs, wrapped[account]{1, tom}, "account.Hash")
	warnsOnce(t, jsons, private[[]account]{[]account{tom}}, "account.Hash")
	kept(t, all, account{Name: "Tom"})
	kept(t, gobs, tom)
}

func TestFieldThatAMethodLeavesOutIsNamedOnce(t *testing.T) {
	warnsOnce(t, jsons, public{7, "Tom"}, "public.ID")
	warnsOnce(t, jsons, map[string][]*public{"a": {{7, "Tom"}}}, "public.ID")
	warnsOnce(t, jsons, annotated[public]{Value: public{7, "Tom"}}, "public.ID")
	warnsOnce(t, ourJSONs, annotated[int]{1, money{500}}, "Secret")
	warnsOnce(t, all, box[amount]{1, amount{500, "EUR"}}, "amount.currency")
	warnsOnce(t, jsons, password("hunter2"), "password")
	kept(t, jsons, public{Name: "Tom"})
	kept(t, cbors, public{7, "Tom"})
}

func TestZeroThatIsWrittenAsNullIsNoLoss(t *testing.T) {
	for name, c := range jsons {
		_, err := quiet[nullScaled](t, c).Encode(nullScaled{Number: scaled{0, 2}})
		require.NoError(t, err, name)
	}
}

func TestAnotherFormOfTheSameValueIsNoLoss(t *testing.T) {
	comesBack(t, jsons, scaled{5, 2}, scaled{500, 0})
	for name, c := range jsons {
		_, err := quiet[*big.Rat](t, c).Encode(big.NewRat(4, 2))
		require.NoError(t, err, name)
		_, err = quiet[private[time.Time]](t, c).Encode(private[time.Time]{time.Now()})
		require.NoError(t, err, name)
	}
}

func TestEachLostFieldIsNamedWhenItFirstHoldsData(t *testing.T) {
	var log warnings
	k := newTyped[account](codec.JSON, log.add)
	for _, value := range []account{{Hash: "x"}, {Hash: "x", Salt: "y"}, {Salt: "y"}} {
		_, err := k.Encode(value)
		require.NoError(t, err)
	}
	require.Len(t, log, 2)
	assert.Contains(t, log[1], "account.Salt")
	assert.NotContains(t, log[1], "account.Hash")
}
