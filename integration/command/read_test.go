package command_test

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/integration/servers"
	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/testkit"
	"github.com/cached/cached/internal/wire"
)

func TestInspectSaysWhyAKeyIsServedOrNot(t *testing.T) {
	onBoth(t, func(t *testing.T, _ *servers.Server, url string) {
		o, ctx := at(t, url), t.Context()
		c := Open[string](t, "n", cached.Options{URL: url, FreshFor: time.Hour, Expire: 2 * time.Hour, NotFoundFor: time.Hour, Lease: time.Hour})
		assert.Equal(t, "absent", o.json(miss, "inspect", "n", "k").State)
		assert.Empty(t, o.text(miss, "get", "n", "k"))

		Set(t, c, "k", "v", cached.Tags("a", "b"))
		info, err := c.Inspect(ctx, "k")
		require.NoError(t, err)
		r := o.json(done, "inspect", "n", "k")
		assert.Equal(t, []any{true, "fresh", "json", info.Size}, []any{r.Found, r.State, r.Codec, r.Size})
		assert.WithinDuration(t, time.Now(), r.Written, Patience)
		assert.WithinDuration(t, r.Written.Add(time.Hour), r.FreshUntil, time.Second)
		assert.WithinDuration(t, r.Written.Add(2*time.Hour), r.ExpiresAt, time.Second)

		require.NoError(t, c.MarkTagsStale(ctx, "a"))
		assert.Equal(t, "stale", o.json(done, "get", "n", "k").State)
		require.NoError(t, c.InvalidateTags(ctx, "b"))
		assert.Regexp(t, `(?s)state +invalidated: .*tag +"a", marked stale\ntag +"b", invalidated\n$`, o.text(done, "inspect", "n", "k"))
		assert.JSONEq(t, `[{"name":"a","invalidated":false,"markedStale":true},{"name":"b","invalidated":true,"markedStale":false}]`, string(o.json(done, "inspect", "n", "k").Tags))
		assert.Empty(t, o.text(miss, "get", "n", "k"))

		origin := NewOrigin(t)
		call := Ask(ctx, c, "none", origin.Produce)
		load := origin.Next()
		r = o.json(done, "inspect", "n", "none")
		assert.Equal(t, "loading", r.State)
		assert.WithinDuration(t, time.Now().Add(time.Hour), r.LeaseUntil, Patience)
		load.Fail(cached.ErrNotFound)
		call.Ends(t, cached.ErrNotFound)
		Until(t, "the absence is stored", func() bool { return o.json(done, "inspect", "n", "none").State == "not_found" })

		for _, payload := range []string{"", "junk", `{"b":0,"s":"shape","d":{"a":tru}}`} {
			plant(t, url, "n:bad", payload)
			assert.Equal(t, "corrupt", o.json(done, "inspect", "n", "bad").State, payload)
			assert.Empty(t, o.text(miss, "get", "n", "bad"))
		}
	})
}

func TestInspectJudgesByTheConfigFile(t *testing.T) {
	url := redisURL(servers.Redis(t))
	c := Open[string](t, "n", cached.Options{URL: url, Version: "1"})
	Set(t, c, "k", "v")
	Set(t, Open[string](t, "n", cached.Options{URL: url, StaleIfError: time.Hour}), "old", "v", cached.Expire(time.Millisecond))
	require.NoError(t, c.InvalidateTags(t.Context(), "all"))
	for _, tc := range []struct{ option, key, want string }{
		{"", "k", "fresh"},
		{"version: '2'", "k", "other_version"},
		{"codec: cbor", "k", "other_codec"},
		{"tags: all", "k", "invalidated"},
		{"", "old", "expired"},
		{"staleIfError: 1h", "old", "kept"},
	} {
		assert.Equal(t, tc.want, withConfig(t, "backend: "+url+"\n"+tc.option).json(done, "inspect", "n", tc.key).State, tc)
	}
}

func TestGetShowsTheFilesVersionOrElseTheNewest(t *testing.T) {
	url := redisURL(servers.Redis(t))
	for _, version := range []string{"1", "2"} {
		c := Open[string](t, "n", cached.Options{URL: url, Version: version})
		_, err := c.GetOrElse(t.Context(), "k", Value("of "+version))
		require.NoError(t, err)
		Until(t, "it is stored", func() bool { info, _ := c.Inspect(t.Context(), "k"); return info.State == cached.EntryFresh })
		time.Sleep(2 * time.Millisecond) // Write times are in milliseconds.
	}
	for option, want := range map[string]string{"": "of 2", "version: '1'": "of 1", "version: '2'": "of 2"} {
		assert.Contains(t, withConfig(t, "backend: "+url+"\n"+option).text(done, "get", "n", "k"), want)
	}
	assert.Equal(t, "other_version", withConfig(t, "backend: "+url+"\nversion: '3'").json(done, "inspect", "n", "k").State)
}

func TestGetNeedsNoTypeCodecOrVersion(t *testing.T) {
	type kitten struct{ Name string }
	long := strings.Repeat("purr", 100)
	onBoth(t, func(t *testing.T, _ *servers.Server, url string) {
		o := at(t, url)
		for _, opts := range []cached.Options{{}, {Version: "2"}, {CompressAbove: 1}, {Codec: cbor.Codec}, {Codec: cbor.Codec, CompressAbove: 1, Version: "2"}} {
			opts.URL = url
			require.NoError(t, Open[kitten](t, "n", opts).Set(t.Context(), "k", kitten{long}))
			assert.JSONEq(t, `{"Name":"`+long+`"}`, o.text(done, "get", "n", "k"))
			r := o.json(done, "inspect", "n", "k")
			assert.Equal(t, []any{"fresh", opts.Version, opts.CompressAbove > 0}, []any{r.State, r.Version, r.Compressed})
		}

		Set(t, Open[string](t, "n", cached.Options{URL: url, Codec: codec.Raw}), "k", "a\xff\n")
		assert.Equal(t, `"a\xff\n"`+"\n", o.text(done, "get", "n", "k"))
		assert.Equal(t, []byte("a\xff\n"), o.json(done, "get", "n", "k").Base64)

		for name, want := range map[string]string{"protobuf": `^\{1: *"tom"\}\n$`, "own": `^"\\n\\x03tom"\n$`} {
			plant(t, url, "n:k", string((&wire.Entry{Codec: name, Value: []byte("\n\x03tom")}).Encode()))
			assert.Regexp(t, want, o.text(done, "get", "n", "k"))
		}
	})
}

func TestGetReadsWhatNodeWrote(t *testing.T) {
	url := memcachedURL(servers.Memcached(t))
	for _, capture := range testkit.ReadCaptures[[]testkit.Capture](t, "entries.json")[:4] {
		plant(t, url, capture.MemcachedKey, capture.Payload)
		want, err := json.Marshal(capture.Value)
		require.NoError(t, err)
		assert.JSONEq(t, string(want), string(at(t, url).json(done, "get", capture.Cache, capture.Key).Value))
		assert.Regexp(t, "written +not recorded", at(t, url).text(done, "inspect", capture.Cache, capture.Key))
	}
}

func TestAnyKeyIsFoundAndRemoved(t *testing.T) {
	check := func(t *testing.T, _ *servers.Server, url string) {
		o, c := at(t, url), Open[string](t, "n", cached.Options{URL: url})
		for i, key := range []string{strings.Repeat("long", 100), "a b\r\nget c", "", "-json"} {
			Set(t, c, key, fmt.Sprint(i))
			assert.Equal(t, fmt.Sprintf("\"%d\"\n", i), o.text(done, "get", "n", "--", key))
			o.run(done, "unset", "n", "--", key)
			Holds(t, c, key, "")
		}
		for _, verb := range []string{"get", "unset", "invalidate"} {
			_, stderr := o.run(badInput, verb, "n", strings.Repeat("k", 64<<10+1))
			assert.Contains(t, stderr, "64 KiB")
		}
	}
	onBoth(t, check)
	t.Run("md5", func(t *testing.T) { check(t, nil, memcachedURL(servers.Memcached(t))+"&long_keys=md5") })
}

func TestNothingStoredCanSteerATerminal(t *testing.T) {
	const hostile = "\x1b[2J\u009b\u202e\x7f\r"
	url := redisURL(servers.Redis(t))
	o := at(t, url)
	Set(t, Open[string](t, hostile, cached.Options{URL: url, Version: hostile}), hostile, hostile, cached.Tags(hostile))
	var got string
	require.NoError(t, json.Unmarshal(o.json(done, "get", hostile, hostile).Value, &got))
	assert.Equal(t, hostile, got)
	for _, verb := range []string{"inspect", "get", "stale", "invalidate"} {
		for _, format := range []string{"-json", "-json=false"} {
			stdout, stderr := o.run(done, format, verb, hostile, hostile)
			assert.Regexp(t, `^[ -~\n]+$`, stdout+stderr)
		}
	}
}
