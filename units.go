package cached

import (
	"strings"
	"time"
)

// Below these, a duration is most likely a bare number of seconds or milliseconds.
const (
	leastDuration = time.Millisecond
	leastTimeout  = 100 * time.Microsecond
)

// duration is the value of an option.
type duration struct {
	option string
	value  time.Duration
}

func (d duration) lacksUnit() bool {
	if d.value <= 0 || d.value >= leastDuration {
		return false
	}
	return d.value < leastTimeout || !strings.HasSuffix(d.option, "Timeout")
}

func (o *Options) durations() []duration {
	return []duration{
		{"FreshFor", o.FreshFor}, {"Expire", o.Expire}, {"Timeout", o.Timeout}, {"StaleIfError", o.StaleIfError},
		{"NotFoundFor", o.NotFoundFor}, {"LoadTimeout", o.LoadTimeout}, {"RetryAfter", o.RetryAfter},
		{"Lease", o.Lease}, {"Near.For", o.Near.For}, {"SoftTimeout", o.SoftTimeout}, {"StandbyFor", o.StandbyFor},
		{"ReplicaLag", o.ReplicaLag},
	}
}

// warnOfCallUnits is warnOfUnits for the options of a call.
func (c *core) warnOfCallUnits(opts []Option) {
	var short []duration
	for _, opt := range opts {
		if d := (duration{string(opt.kind), opt.duration}); d.lacksUnit() {
			short = append(short, d)
		}
	}
	c.warnOfUnits(short)
}

func (c *core) warnOfUnits(all []duration) {
	var short []string
	for _, d := range all {
		if d.lacksUnit() {
			short = append(short, d.option+"="+d.value.String())
		}
	}
	if short != nil {
		const warning = "a bare number is a duration in nanoseconds: multiply it by time.Second or time.Millisecond"
		c.events.Warn(warning, "options", strings.Join(short, " "))
	}
}
