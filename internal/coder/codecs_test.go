package coder_test

import (
	"bytes"
	"encoding/gob"
	"encoding/json"
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	"github.com/cached/cached/internal/coder"
)

// renamed is a user's codec: nothing is known of its rules.
type renamed struct{ codec.Codec }

func (renamed) Name() string { return "own" }

type gobCodec struct{}

func (gobCodec) Name() string { return "gob" }

func (gobCodec) Marshal(v any) ([]byte, error) {
	var data bytes.Buffer
	err := gob.NewEncoder(&data).Encode(v)
	return data.Bytes(), err
}

func (gobCodec) Unmarshal(data []byte, v any) error {
	return gob.NewDecoder(bytes.NewReader(data)).Decode(v)
}

// exactJSON is a user's JSON codec that keeps the digits of any number.
type exactJSON struct{ codec.Codec }

func (exactJSON) Unmarshal(data []byte, v any) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	decoder.UseNumber()
	return decoder.Decode(v)
}

type codecs map[string]codec.Codec

var (
	jsons = codecs{"json": codec.JSON, "fastjson": fastjson.Codec, "own json": renamed{codec.JSON}}
	cbors = codecs{"cbor": cbor.Codec, "own cbor": renamed{cbor.Codec}}
	gobs  = codecs{"gob": gobCodec{}}
	known = codecs{"json": codec.JSON, "fastjson": fastjson.Codec, "cbor": cbor.Codec}
	all   = codecs{"json": codec.JSON, "fastjson": fastjson.Codec, "cbor": cbor.Codec, "own json": jsons["own json"], "own cbor": cbors["own cbor"]}
)

type warnings []string

func (w *warnings) add(message string, args ...any) { *w = append(*w, fmt.Sprintln(message, args)) }

func quiet[V any](t *testing.T, c codec.Codec) typed[V] {
	return newTyped[V](c, func(message string, args ...any) { t.Errorf("%s warned: %s %v", c.Name(), message, args) })
}

// comesBack checks that value is stored with no warning, and is read and copied as want.
func comesBack[V any](t *testing.T, on codecs, value, want V) {
	t.Helper()
	for name, c := range on {
		k := quiet[V](t, c)
		data, err := k.Encode(value)
		if !assert.NoError(t, err, name) {
			continue
		}
		var got V
		fits, err := k.Decode(data, k.Shape(), &got)
		require.NoError(t, err, name)
		assert.True(t, fits, name)
		assert.Equal(t, want, got, name)
		got, err = k.Clone(value)
		require.NoError(t, err, name)
		assert.Equal(t, want, got, name)
	}
}

func kept[V any](t *testing.T, on codecs, value V) {
	t.Helper()
	comesBack(t, on, value, value)
}

func refused[V any](t *testing.T, on codecs, value V) {
	t.Helper()
	for name, c := range on {
		_, err := quiet[V](t, c).Encode(value)
		assert.ErrorIs(t, err, coder.ErrAltered, name)
		_, err = quiet[V](t, c).Clone(value)
		assert.ErrorIs(t, err, coder.ErrAltered, name)
	}
}

// warnsOnce checks that value is stored, with one warning that names fields.
func warnsOnce[V any](t *testing.T, on codecs, value V, fields ...string) {
	t.Helper()
	for name, c := range on {
		var log warnings
		k := newTyped[V](c, log.add)
		for range 3 {
			_, err := k.Encode(value)
			assert.NoError(t, err, name)
		}
		if assert.Len(t, log, 1, name) {
			for _, field := range fields {
				assert.Contains(t, log[0], field, name)
			}
		}
	}
}

func TestCoderLinksNoOtherModule(t *testing.T) {
	out, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}", ".").Output()
	require.NoError(t, err)
	assert.Empty(t, strings.Fields(string(out)))
}
