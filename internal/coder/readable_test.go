package coder_test

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/internal/coder"
)

// The types here write some values that they cannot read.
type (
	// nullID is like uuid.NullUUID.
	nullID struct {
		ID    [2]byte
		Valid bool
	}
	// date is like pgtype.Date.
	date struct{ Time time.Time }
	// initial panics on what it writes for "".
	initial string
	// folded loses its case.
	folded struct{ Text string }
)

func (n nullID) MarshalBinary() ([]byte, error) {
	if !n.Valid {
		return nil, nil
	}
	return n.ID[:], nil
}

func (n *nullID) UnmarshalBinary(data []byte) error {
	if len(data) != len(n.ID) {
		return errors.New("invalid ID")
	}
	*n = nullID{[2]byte(data), true}
	return nil
}

func (d date) MarshalText() ([]byte, error) { return []byte(d.Time.Format(time.DateOnly)), nil }

func (d *date) UnmarshalText(text []byte) (err error) {
	d.Time, err = time.Parse(time.DateOnly, string(text))
	return err
}

func (i initial) MarshalText() ([]byte, error)     { return []byte(i), nil }
func (i *initial) UnmarshalText(text []byte) error { *i = initial(text[0]); return nil }

func (f folded) MarshalText() ([]byte, error)     { return []byte(strings.ToLower(f.Text)), nil }
func (f *folded) UnmarshalText(text []byte) error { f.Text = string(text); return nil }

var ourCBOR = codecs{"cbor": cbor.Codec}

func newYear(year int) time.Time { return time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC) }

func TestOptionalValueThatCannotReadItsEmptyFormIsKeptByCBOR(t *testing.T) {
	type row struct {
		Text   string
		Bytes  []byte
		Number float64
		Counts []int64
		IDs    map[string]nullID
		Spare  nullID `json:",omitempty"`
	}
	kept(t, ourCBOR, nullID{})
	kept(t, ourCBOR, row{Bytes: []byte{}})
	// 0x40, the empty byte string, is also a part of each of these.
	kept(t, ourCBOR, row{
		Text: strings.Repeat("@", 0x140), Bytes: []byte("@"), Number: 2, Counts: []int64{0x40, 0x4040, 0x40 << 24, 0x40 << 48},
		IDs: map[string]nullID{"@": {}, "": {[2]byte{'@', '@'}, true}},
	})
	refused(t, cbors, box[*nullID]{1, &nullID{}})
	refused(t, cbors, row{Bytes: []byte{}, IDs: map[string]nullID{"a": {}}})
}

func TestValueThatCannotBeReadBackIsRefused(t *testing.T) {
	for _, year := range []int{10_000, -1} {
		far := date{newYear(year)}
		refused(t, all, far)
		refused(t, all, map[string][]*date{"a": {&far}})
		refused(t, all, map[date]int{far: 1})
		refused(t, cbors, far.Time)
		refused(t, cbors, object{"at": far.Time})
	}
	refused(t, cbors, newYear(10_000).Add(-time.Hour).In(time.FixedZone("", 7200)))
	refused(t, cbors, moment.In(time.FixedZone("", 25*3600)))
	refused(t, jsons, []initial{""})
	refused(t, jsons, map[folded]int{{"a"}: 1, {"A"}: 2})
	kept(t, all, []date{{newYear(0)}, {newYear(9999)}})
	kept(t, all, newYear(10_000).Add(-1))

	_, err := quiet[box[date]](t, codec.JSON).Encode(box[date]{1, date{newYear(12_345)}})
	require.ErrorContains(t, err, "date].Value")
	require.NotContains(t, err.Error(), "12345")
}

func TestValueThatItsOwnMethodCannotWriteIsNotCopied(t *testing.T) {
	_, err := quiet[[]time.Time](t, codec.JSON).Clone([]time.Time{newYear(10_000)})
	require.ErrorIs(t, err, coder.ErrAltered)
	_, err = quiet[stamped](t, cbor.Codec).Clone(stamped{Time: moment.In(time.FixedZone("", -60))})
	require.ErrorIs(t, err, coder.ErrAltered)
	_, err = quiet[json.RawMessage](t, codec.JSON).Clone(json.RawMessage("{"))
	require.ErrorIs(t, err, coder.ErrAltered)
}
