package cached

import (
	"reflect"
	"strconv"
	"strings"
)

// Key is a string or an integer. An integer stands in the cache in decimal.
type Key interface {
	~string | ~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~uintptr
}

func isString[K Key]() bool { return reflect.TypeFor[K]().Kind() == reflect.String }

// appendKey ignores any String method, which might give two keys one name.
func appendKey[K Key](name []byte, key K) []byte {
	switch v := reflect.ValueOf(&key).Elem(); {
	case v.CanInt():
		return strconv.AppendInt(name, v.Int(), 10)
	case v.CanUint():
		return strconv.AppendUint(name, v.Uint(), 10)
	default:
		return append(name, v.String()...)
	}
}

// keyString returns the name of key, which shares no memory with it.
func keyString[K Key](key K) string { return string(appendKey(make([]byte, 0, 32), key)) }

// keyOf is the inverse of keyString.
func keyOf[K Key](name string) (key K) {
	switch v := reflect.ValueOf(&key).Elem(); {
	case v.CanInt():
		n, _ := strconv.ParseInt(name, 10, 64)
		v.SetInt(n)
	case v.CanUint():
		n, _ := strconv.ParseUint(name, 10, 64)
		v.SetUint(n)
	default:
		v.SetString(name)
	}
	return key
}

var keyEscaper = strings.NewReplacer("%", "%25", ":", "%3A")

// JoinKey makes one key of several parts, such as "acme:42:en". Different parts never give the
// same key: a colon or a percent sign within a part is percent-encoded, and no parts at all give "%".
func JoinKey(parts ...string) string {
	if len(parts) == 0 {
		return "%"
	}
	var key strings.Builder
	for i, part := range parts {
		if i > 0 {
			key.WriteByte(':')
		}
		key.WriteString(keyEscaper.Replace(part))
	}
	return key.String()
}
