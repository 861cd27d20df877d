package config

import (
	"maps"
	"slices"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
)

// As in the Node.js package, a bare number is seconds, but milliseconds for a timeout.
var (
	signedSeconds = duration(time.Second)
	seconds       = notNegative(signedSeconds)
	milliseconds  = notNegative(duration(time.Millisecond))
	count         = notNegative(integer)
)

var codecs = map[string]codec.Codec{"json": codec.JSON, "fastjson": fastjson.Codec, "cbor": cbor.Codec, "raw": codec.Raw}

// readSection applies the top level, or one cache's part, to o. An option may
// stand under defaults or beside it, but not in both places.
func readSection(section value, o *cached.Options, more fields) error {
	options := fields{}
	for name, read := range optionFields(o) {
		first := 0
		options[name] = func(v value) error {
			if first != 0 {
				return v.repeats(first)
			}
			first = v.line
			return read(v)
		}
	}
	all := fields{"defaults": options.read, "backend": func(v value) (err error) {
		o.URL, err = backendURL(v)
		return err
	}}
	maps.Copy(all, options)
	maps.Copy(all, more)
	return all.read(section)
}

func optionFields(o *cached.Options) fields {
	return fields{
		"freshFor":      into(&o.FreshFor, seconds),
		"expire":        into(&o.Expire, seconds),
		"timeout":       into(&o.Timeout, milliseconds),
		"staleIfError":  into(&o.StaleIfError, seconds),
		"notFoundFor":   into(&o.NotFoundFor, seconds),
		"jitter":        into(&o.Jitter, share),
		"loadTimeout":   into(&o.LoadTimeout, signedSeconds),
		"retryAfter":    into(&o.RetryAfter, signedSeconds),
		"maxRefreshes":  into(&o.MaxRefreshes, count),
		"copy":          into(&o.Copy, boolean),
		"compressAbove": into(&o.CompressAbove, count),
		"lease":         into(&o.Lease, seconds),
		"codec": into(&o.Codec, func(word string) (codec.Codec, error) {
			name, err := choose("codec", word, slices.Sorted(maps.Keys(codecs)))
			return codecs[name], err
		}),
		"tags": func(v value) (err error) {
			o.Tags, err = v.texts()
			return err
		},
		"hold": fields{
			"max":       into(&o.Hold.Max, integer),
			"fetches":   into(&o.Hold.Fetches, count),
			"ownResult": into(&o.Hold.OwnResult, boolean),
			"ownError":  into(&o.Hold.OwnError, boolean),
		}.read,
		"near": fields{
			"maxEntries": into(&o.Near.MaxEntries, count),
			"for":        into(&o.Near.For, seconds),
		}.read,
	}
}
