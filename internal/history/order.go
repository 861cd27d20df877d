package history

import "slices"

// checkOrder finds a write that is later than v, and that r has to know of.
func (c *checker) checkOrder(r Read, v Value) *Fault {
	for _, w := range c.writes {
		if w.End >= r.End || !v.Before(w) {
			continue
		}
		kind, binds := c.binds(w, r)
		if binds && c.reaches(w, r, v) && !c.excused(w, r, v) {
			return &Fault{Kind: kind, Read: r, Value: v, Write: w}
		}
	}
	return nil
}

// binds reports whether w came in time for r, and what it would be for r to ignore it.
func (c *checker) binds(w Write, r Read) (Kind, bool) {
	switch {
	case w.Effect == Marks:
		return Marked, r.Source == Fresh && w.End < r.Begin
	case w.End < r.Begin:
		return Replaced, true
	}
	kept := r.Source == Fallback || r.Source == Previous
	return RemovedSince, c.Instant && kept && w.By == r.By
}

// reaches reports whether w is a write of v, as r sees it.
func (c *checker) reaches(w Write, r Read, v Value) bool {
	if w.Tag == "" {
		return w.Key == "" || w.Key == v.Key
	}
	if slices.Contains(v.Tags, w.Tag) {
		return true
	}
	// Only the time in the tag's record ties the other values to the tag.
	if slices.Contains(v.ProducerTags, w.Tag) {
		exact := w.By == v.By || v.Done < w.Begin
		return exact || !c.forgot(w.Tag, Span{w.Begin, v.Done})
	}
	isEntry := r.Source != Unknown && r.Source != Awaited
	return isEntry && slices.Contains(r.Tags, w.Tag) && !c.forgot(w.Tag, Span{w.Begin, r.End})
}

func (c *checker) forgot(tag string, during Span) bool {
	return c.Forgot != nil && c.Forgot(tag, during)
}

// excused reports whether r may get v in spite of w.
func (c *checker) excused(w Write, r Read, v Value) bool {
	if c.Apart {
		return w.By != r.By
	}
	if c.outran(w, r, v) {
		return true
	}
	landedOnTop := v.Swept > 0 && v.Stored.Overlaps(Span{w.Begin, r.End})
	if w.Tag == "" && landedOnTop {
		// Nobody knows of it until its writer looks, not even the instance whose write it undid.
		sweep := Write{Span: v.Stored, By: v.By, Key: v.Key, Landed: max(v.Swept, w.Landed)}
		return c.unaware(sweep, r, v)
	}
	return w.By != r.By && c.unaware(w, r, v)
}

// outran reports whether v is from another instance's load that w had no means to beat.
func (c *checker) outran(w Write, r Read, v Value) bool {
	if c.Lease || w.Tag != "" || !v.Loaded || v.By == w.By {
		return false
	}
	mayHaveJoined := r.By == v.By && r.Begin <= v.Done && (r.Source == Unknown || r.Source == Awaited)
	return mayHaveJoined || v.Stored.End >= w.Begin
}

func (c *checker) unaware(w Write, r Read, v Value) bool {
	return r.Begin <= w.Landed || (c.Unaware != nil && c.Unaware(r, v, w))
}
