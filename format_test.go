package cached_test

import (
	"encoding/json"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
)

func TestNodesEntriesReadCorrectlyAndOursMeanTheSame(t *testing.T) {
	for _, capture := range testkit.ReadCaptures[[]testkit.Capture](t, "entries.json") {
		spied(t, func(t *testing.T, spy *Spy) {
			time.Sleep(time.Until(time.UnixMilli(capture.WrittenAtMs)))
			c, key := Open[any](t, capture.Cache, cached.Options{Backend: spy}), capture.Cache+":"+capture.Key
			var node struct{ B int64 }
			require.NoError(t, json.Unmarshal([]byte(capture.Payload), &node))
			spy.Plant(key, capture.Payload)
			got, info, err := c.GetOrElseInfo(t.Context(), capture.Key, Value[any]("loaded"), cached.NoStore())
			require.NoError(t, err)
			switch capture.Name {
			case "undefined":
				assert.Equal(t, cached.Loaded, info.Source)
				return
			case "null freshFor":
				assert.Equal(t, cached.Stale, info.Source)
				return
			}
			assert.Equal(t, capture.Value, got, capture.Name)
			assert.Equal(t, cached.Fresh, info.Source, capture.Name)
			if node.B != 0 {
				assert.Equal(t, node.B, info.FreshUntil.UnixMilli(), capture.Name)
			}

			require.NoError(t, c.Set(t.Context(), capture.Key, capture.Value, cached.FreshFor(time.Duration(capture.Opts.FreshFor*1e9))))
			assert.JSONEq(t, fmt.Sprintf(`{"w":%d,%s`, capture.WrittenAtMs, capture.Payload[1:]), spy.Raw(key), capture.Name)
		})
	}
}

// Each release must go on reading these bytes. A bubble's clock starts at 946684800000.
var golden = map[string]struct {
	opts  cached.Options
	bytes string
}{
	"json":       {cached.Options{}, `{"b":946684801000,"x":946684860000,"d":"` + purr + `"}`},
	"fast json":  {cached.Options{Codec: fastjson.Codec}, `{"b":946684801000,"x":946684860000,"d":"` + purr + `"}`},
	"raw":        {cached.Options{Codec: codec.Raw}, "\xc1\x01\x00\x03raw" + goldenFields + "\x28" + purr},
	"cbor":       {cached.Options{Codec: cbor.Codec}, "\xc1\x01\x00\x04cbor" + goldenFields + "\x2a\x78\x28" + purr},
	"compressed": {cached.Options{CompressAbove: 10}, "\xc1\x01\x01\x04json" + goldenFields + "\x0c\x2a\x10\"purr\x8e\x04\x00\x00\""},
}

// written returns the same entry as this release writes it, with the time.
var written = strings.NewReplacer(goldenFields, "\x34"+`{"b":946684801000,"x":946684860000,"w":946684800000}`, `,"d":`, `,"w":946684800000,"d":`).Replace

const goldenFields = "\x23" + `{"b":946684801000,"x":946684860000}`

var purr = strings.Repeat("purr", 10)

func TestGoldenBytesAreWrittenAndReadAndNeverMisread(t *testing.T) {
	format := func(opts cached.Options) string {
		if opts.Codec == nil {
			return "json"
		}
		return opts.Codec.Name()
	}
	for name, reader := range golden {
		spied(t, func(t *testing.T, spy *Spy) {
			reader.opts.Backend = spy
			c := Open[string](t, "kittens", reader.opts)
			Set(t, c, "key", purr, cached.FreshFor(time.Second), cached.Expire(time.Minute))
			assert.Equal(t, written(reader.bytes), spy.Raw("kittens:key"), name)

			for _, writer := range golden {
				for _, bytes := range []string{writer.bytes, written(writer.bytes)} {
					spy.Plant("kittens:key", bytes)
					if format(writer.opts) == format(reader.opts) {
						Holds(t, c, "key", purr)
					} else {
						Holds(t, c, "key", "")
					}
				}
			}
			spy.Plant("kittens:key", "\xc1\x02 a later version")
			Holds(t, c, "key", "")
		})
	}
}

func TestGoldenTagsAndNotFoundAreRead(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy, NotFoundFor: time.Second})
		spy.Plant(":kittens:a b", "V1")
		Set(t, c, "tagged", "v", cached.Tags("a b"))
		Ask(t.Context(), c, "absent", Failure(cached.ErrNotFound)).Ends(t, cached.ErrNotFound)
		assert.Equal(t, []string{`{"b":0,"w":946684800000,"t":"a+b=V1","d":"v"}`, `{"b":1,"x":946684801000,"w":946684800000,"n":true}`},
			[]string{spy.Raw("kittens:tagged"), spy.Raw("kittens:absent")})
		Holds(t, c, "tagged", "v")
		Ask(t.Context(), c, "absent", Value("v")).Ends(t, cached.ErrNotFound)

		spy.Plant("kittens:tagged", `{"b":0,"t":"a+b=V1","d":"first release"}`)
		spy.Plant("kittens:absent", `{"b":1,"x":946684801000,"n":true}`)
		Holds(t, c, "tagged", "first release")
		Ask(t.Context(), c, "absent", Value("v")).Ends(t, cached.ErrNotFound)
	})
}

func TestGoldenTagRecordsAreWrittenAndRead(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy, Expire: time.Hour})
		require.NoError(t, c.InvalidateTags(t.Context(), "tag"))
		assert.Regexp(t, `^\w{20}\.c2wfoqo0\.\.c2whv6qo$`, spy.Raw(":kittens:tag"))
		spy.Plant("kittens:key", `{"b":0,"t":"tag=V1...c2whv6qo","d":"v"}`)
		for record, want := range map[string]cached.EntryState{
			"V1": "fresh", "V1...c2zzzzzz": "fresh", "V1..c2wfoqo0.": "stale", "V2": "invalidated", "V2.c2wfoqo0..": "invalidated",
		} {
			spy.Plant(":kittens:tag", record)
			assert.Equal(t, want, must(c.Inspect(t.Context(), "key")).State, record)
		}
	})
}

func TestGoldenMarksAreWritten(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy, Expire: time.Hour})
		spy.Plant(":kittens:tag", "V1")
		require.NoError(t, c.MarkTagsStale(t.Context(), "tag"))
		assert.Equal(t, "V1.c2wfoqo0.c2wfoqo0.", spy.Raw(":kittens:tag"))
		for _, name := range []string{"json", "raw"} {
			spy.Plant("kittens:key", golden[name].bytes)
			require.NoError(t, c.MarkStale(t.Context(), "key"))
			assert.Equal(t, strings.Replace(golden[name].bytes, "946684801000", "946684799900", 1), spy.Raw("kittens:key"))
		}
	})
}

func TestGoldenClaimsAreWrittenAndHonoured(t *testing.T) {
	for stored, claimed := range map[string]string{
		"":                                   `{"b":1,"c":"TOKEN","u":946684810000}`,
		`{"b":5,"x":946684860000,"d":"old"}`: `{"b":5,"x":946684860000,"c":"TOKEN","u":946684810000,"d":"old"}`,
		`{"b":5,"x":946684860000,"w":3,"d":"old"}`: `{"b":5,"x":946684860000,"w":3,"c":"TOKEN","u":946684810000,"d":"old"}`,
	} {
		spied(t, func(t *testing.T, spy *Spy) {
			c, origin := Open[string](t, "kittens", cached.Options{Backend: spy, Lease: 10 * time.Second}), NewOrigin(t)
			if stored != "" {
				spy.Plant("kittens:ours", stored)
			}
			spy.Plant("kittens:theirs", claimed)
			Ask(t.Context(), c, "ours", origin.Produce)
			Ask(t.Context(), c, "theirs", origin.Produce)
			pass(time.Second)
			assert.Equal(t, claimed, randomToken.ReplaceAllString(spy.Raw("kittens:ours"), "TOKEN"))
			assert.Equal(t, claimed, spy.Raw("kittens:theirs"))
			assert.Equal(t, 1, origin.Calls())
		})
	}
}

var randomToken = regexp.MustCompile(`\w{26}`)

func TestGoldenShapesAndVersionsAreWrittenAndRead(t *testing.T) {
	const firstRelease = `{"b":0,"d":{"Name":"Tom"}}`
	for version, bytes := range map[string]string{
		"":  `{"b":0,"w":946684800000,"s":"puXPzyyo-b","d":{"Name":"Tom"}}`,
		"2": `{"b":1,"w":946684800000,"v":"2","f":0,"s":"puXPzyyo-b","e":{"Name":"Tom"}}`,
	} {
		spied(t, func(t *testing.T, spy *Spy) {
			c, tom := Open[kitten](t, "kittens", cached.Options{Backend: spy, Version: version}), kitten{Name: "Tom"}
			require.NoError(t, c.Set(t.Context(), "written", tom))
			assert.Equal(t, bytes, spy.Raw("kittens:written"))
			spy.Plant("kittens:first", firstRelease)
			want := map[string]kitten{"written": tom}
			if version == "" {
				want["first"] = tom
			}
			assert.Equal(t, want, must(c.GetMany(t.Context(), []string{"written", "first"})))
		})
	}
}
