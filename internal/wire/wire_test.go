package wire

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/cached/cached/backend"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

// golden pins each stored form. Released bytes stay here for good.
var golden = map[string]Entry{
	`{"b":0,"d":null}`:                  {Value: []byte("null"), Codec: JSON},
	`{"b":5,"x":9,"d":{"a":[1]}}`:       {FreshUntil: 5, ExpiresAt: 9, Value: []byte(`{"a":[1]}`), Codec: JSON},
	`{"b":1,"x":9,"n":true}`:            {FreshUntil: 1, ExpiresAt: 9, NotFound: true},
	`{"b":1,"c":"TOKEN","u":7}`:         {FreshUntil: 1, Claim: "TOKEN", ClaimUntil: 7},
	`{"b":0,"t":"a+%22%FF=V&=W","d":1}`: {Tags: []Tag{{"a \"\xff", "V"}, {"", "W"}}, Value: []byte("1"), Codec: JSON},

	`{"b":5,"w":3,"g":2,"d":1}`:                                    {FreshUntil: 5, Written: 3, Took: 2, Value: []byte("1"), Codec: JSON},
	`{"b":5,"s":"SHAPE","d":{}}`:                                   {FreshUntil: 5, Shape: "SHAPE", Value: []byte("{}"), Codec: JSON},
	`{"b":1,"x":9,"v":"2+a","f":5,"e":1}`:                          {FreshUntil: 5, ExpiresAt: 9, Version: "2 a", Value: []byte("1"), Codec: JSON},
	"\xc1\x01\x00\x05v:raw\x15{\"b\":1,\"v\":\"2\",\"f\":5}\x02hi": {FreshUntil: 5, Version: "2", Value: []byte("hi"), Codec: "raw"},

	"\xc1\x01\x00\x03raw\x0d{\"b\":5,\"x\":9}\x02hi":     {FreshUntil: 5, ExpiresAt: 9, Value: []byte("hi"), Codec: "raw"},
	"\xc1\x01\x00\x03raw\x07{\"b\":0}\x00":               {Value: []byte{}, Codec: "raw"},
	"\xc1\x01\x01\x04json\x07{\"b\":0}\x05\x03\x08\"a\"": {Value: []byte("\x03\x08\"a\""), Codec: JSON, Compressed: true},
}

func TestGoldenBytes(t *testing.T) {
	for stored, want := range golden {
		assert.Equal(t, stored, string(want.Encode()))
		got, err := Decode([]byte(stored))
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
}

func TestReadsLeniently(t *testing.T) {
	one := Entry{Value: []byte("1"), Codec: JSON}
	at := func(ms int64) Entry { return Entry{FreshUntil: ms, Value: one.Value, Codec: JSON} }
	for stored, want := range map[string]Entry{
		`{"d":1}`:                       one,
		`{"b":null,"d":1}`:              one,
		`{"\u0064":1}`:                  one,
		` { "d" : 1 , "b" : 7 }` + "\n": at(7),
		`{"b":7.9,"d":1}`:               at(7),
		`{"b":7e3,"d":1}`:               at(7000),
		`{"b":-3,"d":1}`:                at(1),
		`{"b":1e300,"d":1}`:             at(maxMillis),
		`{"z":{"d":"}\"]\\"},"d":1}`:    one,
		`{"b":0}`:                       {},
		`{}`:                            {},
		"\xc1\x02 a later version":      {},
	} {
		got, err := Decode([]byte(stored))
		require.NoError(t, err, stored)
		assert.Equal(t, want, got, stored)
	}
}

func TestRefusesWhatIsCorrupt(t *testing.T) {
	for _, stored := range []string{
		"", "null", "[]", "{", `{"d":}`, `{"d":1,}`, `{"d":1}x`, `{"d":"`, `{d:1}`, `{"d" 1}`, `{"b":"5","d":1}`, `{"b":+5,"d":1}`, `{"z":nope,"d":1}`,
		`{"t":5}`, `{"t":"%zz"}`, `{"c":5}`, "\xc1", "\xc1\x01\x07", "\xc1\x01\x00\x03raw\x02{}\x05hi", "\xc1\x01\x00\x03raw\x01{\x00",
	} {
		_, err := Decode([]byte(stored))
		assert.Error(t, err, stored)
	}
}

func TestJSONIsAlwaysOneLine(t *testing.T) {
	var e Entry
	require.NoError(t, e.SetValue(JSON, []byte("{\n\"a\": 1}\n"), 0))
	assert.JSONEq(t, `{"b":0,"d":{"a":1}}`, string(e.Encode()))
	assert.NotContains(t, string(e.Encode()), "\n")
	assert.Error(t, e.SetValue(JSON, nil, 0))
}

func TestSizesAreBounded(t *testing.T) {
	var e Entry
	require.ErrorIs(t, e.SetValue("raw", make([]byte, MaxValue+1), 1), backend.ErrTooLarge)
	bomb := Entry{Compressed: true, Value: binary.AppendUvarint(nil, MaxValue+1)}
	_, err := bomb.Plain()
	assert.ErrorContains(t, err, "over the limit")
}

func TestRoundTrips(t *testing.T) {
	anyText := rapid.Map(rapid.SliceOf(rapid.Byte()), func(b []byte) string { return string(b) })
	rapid.Check(t, func(t *rapid.T) {
		e := Entry{
			FreshUntil: rapid.Int64Range(0, maxMillis).Draw(t, "fresh"),
			Tags:       []Tag{{anyText.Draw(t, "tag"), anyText.Draw(t, "version")}},
		}
		codec := rapid.SampledFrom([]string{JSON, "raw", ""}).Draw(t, "codec")
		value := bytes.Repeat([]byte(anyText.Draw(t, "value")), 20)
		if codec == JSON {
			value, _ = json.Marshal(map[string]string{string(value): string(value)})
		}
		require.NoError(t, e.SetValue(codec, value, rapid.IntRange(0, 50).Draw(t, "above")))
		got, err := Decode(e.Encode())
		require.NoError(t, err)
		require.Equal(t, e, got)
		plain, err := got.Plain()
		require.NoError(t, err)
		require.Equal(t, string(value), string(plain))
	})
}

// FuzzDecode holds the scanner to encoding/json.
func FuzzDecode(f *testing.F) {
	for stored := range golden {
		f.Add([]byte(stored))
	}
	f.Add([]byte(`{"d":"\\","\"":[{}],"b":1.5e3}`))
	f.Add([]byte(`{"v":"0","d":""[]}`))
	f.Add([]byte(`{"d":""[],"d":1}`))
	f.Add([]byte(`{"v":"0","e":""[],"e":1}`))
	f.Add([]byte(`{"w":1,"d": [1] ,"b":2}`))
	f.Add([]byte(`{"w":1,"v":"2","d":1,"e": [1] }`))
	f.Fuzz(func(t *testing.T, data []byte) {
		e, err := Decode(data)
		if skimmed, failed := Skim(data); failed == nil && json.Valid(skimmed.Value) {
			require.NoError(t, err)
			require.Equal(t, bytes.TrimSpace(e.Value), bytes.TrimSpace(skimmed.Value))
			skimmed.Value = e.Value // It may have kept white space.
			require.Equal(t, e, skimmed)
		}
		var fields map[string]json.RawMessage
		isObject := json.Unmarshal(data, &fields) == nil && fields != nil
		switch {
		case len(data) > 0 && data[0] == magic:
			_, _ = e.Plain()
		case err == nil && isObject && e.Version != "":
			require.Equal(t, string(fields["e"]), string(e.Value))
		case err == nil && isObject:
			require.Equal(t, string(fields["d"]), string(e.Value))
		case err == nil:
			require.False(t, e.Value == nil || json.Valid(e.Value), "only the value is left unchecked")
		case isObject:
			require.NotErrorIs(t, err, errSyntax)
		}
	})
}
