package dsn

import (
	"math"
	"strconv"
	"strings"
)

// WantBytes says, for an error, what [ParseBytes] takes.
const WantBytes = "a size above 0, in bytes or with KB, MB, GB, KiB, MiB or GiB, such as 256MB"

var sizeUnits = map[string]float64{
	"": 1, "b": 1, "kb": 1e3, "mb": 1e6, "gb": 1e9, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30,
}

// Bytes takes a parameter that is a positive size, or returns 0 if it is absent.
func (u *URL) Bytes(name string) int64 { return take(u, name, 0, WantBytes, ParseBytes) }

// ParseBytes reads a positive size such as 4096, 256MB or 1.5GiB. A KB is 1,000 bytes, and a KiB 1,024.
func ParseBytes(text string) (size int64, ok bool) {
	name := strings.TrimLeft(text, "0123456789.")
	n, err := strconv.ParseFloat(strings.TrimSuffix(text, name), 64)
	unit := sizeUnits[strings.ToLower(strings.TrimSpace(name))]
	n = math.Round(n * unit)
	// With no unit, 1.000 may be meant as a thousand.
	if err != nil || n < 1 || n >= math.MaxInt64 || (unit == 1 && strings.Contains(text, ".")) {
		return 0, false
	}
	return int64(n), true
}
