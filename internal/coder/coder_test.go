package coder_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/netip"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/internal/coder"
)

type (
	object = map[string]any

	money struct{ cents int }

	user struct {
		Name         string
		token, notes string
	}

	box[T any] struct {
		ID    int
		Value T
	}
)

var moment = time.Date(2030, 1, 2, 3, 4, 5, 6, time.UTC)

func TestStructThatWouldComeBackEmptyIsRefusedAtAnyDepth(t *testing.T) {
	price := money{500}
	refused(t, all, price)
	refused(t, all, &price)
	refused(t, all, []money{{}, price})
	refused(t, all, [1]money{price})
	refused(t, all, map[string]*money{"a": &price})
	refused(t, all, box[money]{1, price})
	refused(t, all, object{"a": []any{price}})
	refused(t, all, struct{ money }{price})
	refused(t, all, user{token: "secret"})
	refused(t, gobs, user{token: "secret"})
	refused[any](t, all, errors.New("lost"))
	counted := &box[atomic.Int64]{ID: 1}
	counted.Value.Store(5)
	refused(t, all, counted)
	kept(t, all, box[money]{ID: 1})
}

func TestRefusalNamesTheTypeAndTheCureButNotTheValue(t *testing.T) {
	_, err := quiet[map[string]box[user]](t, codec.JSON).Encode(map[string]box[user]{"hunter2": {1, user{token: "hunter2"}}})
	require.ErrorContains(t, err, "coder_test.user in field coder_test.box")
	require.ErrorContains(t, err, "export its fields")
	assert.NotContains(t, err.Error(), "hunter2")
	for name, c := range jsons {
		_, err := quiet[any](t, c).Encode(object{"hunter2": "hunter2\xff"})
		require.ErrorIs(t, err, coder.ErrAltered, name)
		assert.NotContains(t, err.Error(), "hunter2", name)
	}
}

type (
	Left  struct{ ID, Width int }
	Right struct{ ID, Height int }

	stamped struct {
		time.Time
		Name string
	}
	restamped stamped
)

func (r restamped) MarshalJSON() ([]byte, error) {
	return json.Marshal(box[time.Time]{len(r.Name), r.Time})
}
func (r *restamped) UnmarshalJSON([]byte) error { return nil }

func TestStructThatLosesSomeFieldsIsStoredWithOneWarning(t *testing.T) {
	tom := user{"Tom", "a", "b"}
	warnsOnce(t, all, tom, "user.token", "user.notes")
	warnsOnce(t, gobs, tom, "user.token")
	warnsOnce(t, all, object{"users": []*user{&tom, &tom}}, "user.token")
	kept(t, all, user{Name: "Tom"})

	type tied struct {
		Left
		Right
	}
	warnsOnce(t, known, tied{Left{1, 2}, Right{3, 4}}, "tied.ID")
	refused(t, all, tied{Left{ID: 1}, Right{ID: 3}})
	type shadowed struct {
		Left
		ID int
	}
	warnsOnce(t, known, shadowed{Left{1, 2}, 3}, "shadowed.ID")
	kept(t, all, shadowed{Left{0, 2}, 3})
}

func TestEmbeddedMarshallerDoesNotHideTheLossOfOtherFields(t *testing.T) {
	warnsOnce(t, known, stamped{moment, "Tom"}, "stamped.Name")
	refused(t, all, stamped{Name: "Tom"})
	refused(t, gobs, stamped{moment, "Tom"})
	kept(t, all, stamped{Time: moment})
	warnsOnce(t, ourJSONs, restamped{moment, "Tom"}, "restamped.Time", "restamped.Name")
}

func TestEmbeddedPointers(t *testing.T) {
	type open struct{ *Left }
	kept(t, all, open{&Left{}})
	kept(t, all, open{})
	type hidden struct{ *user }
	refused(t, codecs{"json": codec.JSON, "cbor": cbor.Codec}, hidden{&user{Name: "Tom"}})
	type Sparse struct {
		N int `json:",omitempty"`
	}
	warnsOnce(t, all, struct{ *Sparse }{&Sparse{}}, "Sparse")
}

func TestLocksAndEmptyExcludedFieldsAreNoLoss(t *testing.T) {
	type guarded struct {
		sync.RWMutex
		once    *sync.Once
		done    chan struct{}
		index   map[string]int
		Count   int
		Scratch string `json:"-"`
	}
	value := &guarded{once: new(sync.Once), done: make(chan struct{}), index: map[string]int{}}
	value.Lock()
	defer value.Unlock()
	comesBack(t, all, value, &guarded{})
}

func TestNumbersInAnInterfaceKeepTheirDigitsOrAreRefused(t *testing.T) {
	huge, _ := new(big.Int).SetString("123456789012345678901234567890", 10)
	for _, number := range []any{
		int64(1<<53 + 1), int64(-1<<53 - 1), uint64(math.MaxUint64), int64(math.MinInt64), int64(1 << 60), int64(1152921504606847000),
		huge, json.Number("9007199254740993"), json.Number("1e999"), json.RawMessage(`{"a":[0.12345678901234567891]}`),
		[]int64{1<<53 + 1}, box[int64]{1, 1<<53 + 1}, new(int64(1<<53 + 1)),
	} {
		t.Run(fmt.Sprintf("%T", number), func(t *testing.T) { refused(t, jsons, object{"id": number}) })
	}
	comesBack(t, jsons,
		object{"a": 1, "b": int64(1 << 53), "c": float32(0.1), "d": 365 * 24 * time.Hour, "e": big.NewInt(7), "f": json.Number("1.50"), "g": 1e300},
		object{"a": 1.0, "b": float64(1 << 53), "c": 0.1, "d": 31536e12, "e": 7.0, "f": 1.5, "g": 1e300})
	comesBack(t, cbors, object{"id": int64(1<<53 + 1)}, object{"id": uint64(1<<53 + 1)})
	comesBack(t, codecs{"exact": exactJSON{codec.JSON}}, object{"id": int64(1<<53 + 1)}, object{"id": json.Number("9007199254740993")})
	kept(t, all, map[string]int64{"id": 1<<53 + 1})

	type quoted struct {
		ID int64 `json:"id,string"`
	}
	comesBack[any](t, jsons, quoted{1<<53 + 1}, object{"id": "9007199254740993"})
}

func TestOtherTypesInAnInterface(t *testing.T) {
	comesBack(t, all, object{"user": user{Name: "Tom"}, "list": []string{"a"}, "none": (*user)(nil)},
		object{"user": object{"Name": "Tom"}, "list": []any{"a"}, "none": nil})
	comesBack[any](t, jsons, moment, moment.Format(time.RFC3339Nano))
	refused[any](t, jsons, []byte("hi"))
	kept[any](t, cbors, []byte("hi"))
	refused(t, all, box[fmt.Stringer]{1, time.Second})
	kept(t, all, box[error]{ID: 1})
	refused[any](t, cbors, map[Left]int{{1, 2}: 3})
	refused(t, cbors, map[any]int{1: 1, uint8(1): 2})
}

func TestInvalidUTF8IsKeptOrRefused(t *testing.T) {
	const text = "caf\xe9"
	for _, value := range []any{text, []string{text}, map[string]int{text: 1}, box[*string]{1, new(text)}} {
		refused(t, jsons, value)
	}
	refused(t, jsons, text)
	refused(t, jsons, map[string]int{text: 1})
	kept(t, cbors, map[string]string{text: text})
	kept(t, codecs{"raw": codec.Raw, "gob": gobCodec{}}, text)
	kept(t, all, "caf\uFFFD <\u2028>")
}

type celsius struct{ degrees float64 }

func (c celsius) MarshalJSON() ([]byte, error)     { return json.Marshal(c.degrees) }
func (c *celsius) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &c.degrees) }

func TestNaNAndInfinityAreKeptOrRefused(t *testing.T) {
	for _, f := range []float64{math.Inf(1), math.Inf(-1), math.NaN()} {
		refused(t, jsons, f)
		refused(t, jsons, object{"a": []float32{float32(f)}})
		refused(t, jsons, celsius{f})
	}
	kept(t, cbors, math.Inf(1))
}

func TestPointerThatWouldComeBackNilIsRefused(t *testing.T) {
	refused(t, all, new([]int))
	refused(t, all, new(new((*int)(nil))))
	refused(t, gobs, box[*int]{1, new(0)})
	refused(t, cbors, new(time.Time))
	refused(t, all, struct {
		At *time.Time `json:",omitzero"`
	}{new(time.Time)})
	refused(t, jsons, box[*json.RawMessage]{1, new(json.RawMessage)})
	kept(t, jsons, box[*celsius]{1, &celsius{}})
	kept(t, all, box[*netip.Addr]{1, &netip.Addr{}})
	kept(t, all, &[]int{})
	kept(t, all, box[*int]{1, new(0)})
}

type node struct {
	Parent   *node
	Children []*node
}

func TestCyclesAreRefused(t *testing.T) {
	parent := &node{}
	parent.Children = []*node{{Parent: parent}}
	refused(t, all, parent)
	refused(t, gobs, parent)
	self, list, pointer := object{}, []any{nil}, new(any)
	self["self"], list[0], *pointer = self, list, pointer
	for _, value := range []any{self, list, pointer} {
		refused(t, all, value)
	}

	chain := func(length int, leaf *node) *node {
		for range length {
			leaf = &node{Parent: leaf}
		}
		return leaf
	}
	shared := &node{}
	kept(t, all, chain(200, &node{Children: []*node{shared, shared}}))
	refused(t, all, chain(10_001, nil))

	type child struct {
		Name   string
		Parent *child `json:"-"`
	}
	orphan := &child{Name: "Tom"}
	orphan.Parent = orphan
	warnsOnce(t, all, orphan, "child.Parent")
}

type (
	// code marshals by pointer, which encoding/json cannot do for a map's value.
	code struct {
		Kind string
		n    int
	}
	// label is written and never read.
	label struct{ text string }
	// password is hidden on purpose.
	password string
	level    int
)

func (c *code) MarshalText() ([]byte, error) { return []byte(strconv.Itoa(c.n)), nil }

func (c *code) UnmarshalText(text []byte) (err error) {
	c.n, err = strconv.Atoi(string(text))
	return err
}

func (l label) MarshalJSON() ([]byte, error)  { return json.Marshal(object{"text": l.text}) }
func (password) MarshalJSON() ([]byte, error) { return []byte(`""`), nil }
func (level) MarshalText() ([]byte, error)    { return []byte("high"), nil }

func TestOwnMarshallingIsTrustedWhereTheCodecUsesIt(t *testing.T) {
	kept(t, all, box[time.Time]{1, moment})
	kept(t, gobs, box[time.Time]{1, moment})
	kept(t, all, map[time.Time]int{moment: 1})
	kept(t, all, netip.MustParseAddr("192.0.2.1"))
	kept(t, all, new(big.Int).Lsh(big.NewInt(1), 100))
	kept(t, jsons, []celsius{{21}})
	kept(t, jsons, []code{{n: 7}})
	kept(t, cbors, level(3))
	warnsOnce(t, jsons, box[password]{1, "hunter2"}, "password].Value")
	comesBack[any](t, jsons, label{"a"}, object{"text": "a"})
	for name, c := range all {
		_, err := quiet[time.Time](t, c).Encode(time.Now())
		require.NoError(t, err, name)
	}

	refused(t, cbors, celsius{21})
	refused(t, cbors, box[code]{1, code{"a", 7}})
	refused(t, jsons, map[string]code{"a": {n: 7}})
	refused(t, jsons, map[string]big.Int{"a": *big.NewInt(7)})
	refused(t, jsons, label{"a"})
	refused(t, jsons, level(3))
	refused(t, jsons, map[level]int{3: 1})
}

type broken struct{ Panics bool }

func (b broken) MarshalJSON() ([]byte, error) {
	if b.Panics {
		panic("boom")
	}
	return nil, assert.AnError
}

func (*broken) UnmarshalJSON([]byte) error { panic("boom") }

func TestOtherFailuresAreNotErrAltered(t *testing.T) {
	for name, c := range all {
		for _, value := range []any{func() {}, make(chan int), box[func()]{}} {
			_, err := quiet[any](t, c).Encode(value)
			require.Error(t, err, name)
			require.NotErrorIs(t, err, coder.ErrAltered, name)
		}
	}
	k := quiet[broken](t, codec.JSON)
	_, err := k.Encode(broken{})
	require.ErrorIs(t, err, assert.AnError)
	require.NotErrorIs(t, err, coder.ErrAltered)
	_, err = k.Encode(broken{Panics: true})
	require.EqualError(t, err, "panic: boom")
	_, err = k.Decode([]byte("{}"), "", new(broken))
	require.EqualError(t, err, "panic: boom")
}

type wallet money

func (w *wallet) Clone() *wallet { return new(*w) }

func TestClonePrefersTheValuesOwnMethod(t *testing.T) {
	kept := &wallet{500}
	clone, err := quiet[*wallet](t, codec.JSON).Clone(kept)
	require.NoError(t, err)
	assert.Equal(t, kept, clone)
	assert.NotSame(t, kept, clone)
	clone, err = quiet[*wallet](t, codec.JSON).Clone(nil)
	require.NoError(t, err)
	assert.Nil(t, clone)
}

type counting struct {
	codec.Codec
	calls *int
}

func (c counting) Marshal(v any) ([]byte, error) { *c.calls++; return c.Codec.Marshal(v) }

func (c counting) Unmarshal(data []byte, v any) error { *c.calls++; return c.Codec.Unmarshal(data, v) }

func TestOrdinaryValueCostsOneCallOfTheCodecEachWay(t *testing.T) {
	calls := 0
	k := quiet[box[object]](t, counting{codec.JSON, &calls})
	data, err := k.Encode(box[object]{1, object{"at": moment, "n": 1, "user": user{Name: "Tom"}}})
	require.NoError(t, err)
	assert.Equal(t, 1, calls)
	_, err = k.Decode(data, k.Shape(), new(box[object]))
	require.NoError(t, err)
	assert.Equal(t, 2, calls)
}

func TestSimultaneousEncodesWarnOnce(t *testing.T) {
	var count atomic.Int32
	k := newTyped[any](codec.JSON, func(string, ...any) { count.Add(1) })
	var encodes sync.WaitGroup
	for range 16 {
		encodes.Go(func() {
			_, err := k.Encode([]any{&node{}, user{"Tom", "a", "b"}})
			assert.NoError(t, err)
		})
	}
	encodes.Wait()
	assert.EqualValues(t, 1, count.Load())
}
