package coder

// EncodeAt is Encode for a value of a type that is made at run time.
func (c *Coder[V]) EncodeAt(pointer any) ([]byte, error) { return c.encode(pointer) }
