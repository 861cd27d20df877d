package cached

import (
	"fmt"
	"reflect"

	"github.com/cached/cached/internal/keyname"
)

// Key is a string or an integer: the keys with which a [Loader] hits without allocating. [KeyOf] lists the others.
type Key interface {
	~string | ~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~uintptr
}

// KeyOf returns the string that a [Loader] keeps key under. Equal keys give the same one, and different keys never do,
// so long as their MarshalText tells them apart.
//
// A string stands as it is, and an integer in decimal, whatever their methods. Any other type with
// MarshalText stands as that text, a bool as true or false, and an array of bytes in hex. A struct
// or an array of those is the [JoinKey] of its parts, and so is a struct that embeds a type with MarshalText.
// KeyOf panics on any other type, and if MarshalText fails.
func KeyOf[K comparable](key K) string {
	if err := keyname.Check(reflect.TypeFor[K]()); err != nil {
		panic(fmt.Errorf("cached: %w", err))
	}
	name, err := keyname.Spell(&key)
	if err != nil {
		panic(fmt.Errorf("cached: %w", err))
	}
	return name
}

// JoinKey makes one key of several parts, such as "acme:42:en". Different parts never give the
// same key: a colon or a percent sign within a part is percent-encoded, and no parts at all give "%".
func JoinKey(parts ...string) string { return keyname.Join(parts) }
