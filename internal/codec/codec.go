// Package codec is the compact binary encoding of stored records. A record
// lists its fields once, in a function that serves for both directions, so
// that its encoder and decoder cannot drift apart.
package codec

import (
	"encoding/binary"
	"errors"
	"time"
)

// ErrMalformed reports bytes that are not a record of the expected kind.
var ErrMalformed = errors.New("malformed record")

// Codec is one pass over a record's fields, reading or writing them.
type Codec struct {
	buf      []byte
	decoding bool
	failed   bool
}

// Append encodes a record onto the end of buf.
func Append(buf []byte, fields func(*Codec)) []byte {
	c := Codec{buf: buf}
	fields(&c)
	return c.buf
}

// Encode encodes a record.
func Encode(fields func(*Codec)) []byte { return Append(make([]byte, 0, 96), fields) }

// Decode fills in a record from exactly buf, of which it keeps no part.
func Decode(buf []byte, fields func(*Codec)) error {
	c := Codec{buf: buf, decoding: true}
	fields(&c)
	if c.failed || len(c.buf) > 0 {
		return ErrMalformed
	}
	return nil
}

// Decoding reports whether the pass reads fields, rather than writes them.
func (c *Codec) Decoding() bool { return c.decoding }

// Require fails a decoding pass unless ok.
func (c *Codec) Require(ok bool) {
	if c.decoding && !ok {
		c.failed, c.buf = true, nil
	}
}

func (c *Codec) take(n int) []byte {
	if n <= 0 || n > len(c.buf) {
		c.Require(n == 0)
		return nil
	}
	taken := c.buf[:n]
	c.buf = c.buf[n:]
	return taken
}

// Uint codes an unsigned number as a varint.
func Uint[T ~uint8 | ~uint32 | ~uint64](c *Codec, v *T) {
	if !c.decoding {
		c.buf = binary.AppendUvarint(c.buf, uint64(*v))
		return
	}
	x, n := binary.Uvarint(c.buf)
	*v = T(x)
	c.Require(n > 0 && uint64(*v) == x)
	c.take(n)
}

// Int codes a signed number as a zigzag varint.
func (c *Codec) Int(v *int64) {
	if !c.decoding {
		c.buf = binary.AppendVarint(c.buf, *v)
		return
	}
	x, n := binary.Varint(c.buf)
	*v = x
	c.Require(n > 0)
	c.take(n)
}

// Bool codes a flag as one byte.
func (c *Codec) Bool(v *bool) {
	var b uint8
	if *v {
		b = 1
	}
	Uint(c, &b)
	if c.decoding {
		c.Require(b <= 1)
		*v = b == 1
	}
}

// Time codes seconds and nanoseconds since 1970.
func (c *Codec) Time(t *time.Time) {
	sec, nsec := t.Unix(), uint32(t.Nanosecond())
	c.Int(&sec)
	Uint(c, &nsec)
	if c.decoding {
		c.Require(nsec < 1e9)
		*t = time.Unix(sec, int64(nsec))
	}
}

// Fixed codes bytes whose number both sides know.
func (c *Codec) Fixed(p []byte) {
	if c.decoding {
		copy(p, c.take(len(p)))
	} else {
		c.buf = append(c.buf, p...)
	}
}

// String codes a length and that many bytes, which need not be text.
func (c *Codec) String(s *string) {
	if n := c.count(len(*s)); c.decoding {
		*s = string(c.take(n))
	} else {
		c.buf = append(c.buf, *s...)
	}
}

// Bytes is String for a slice. What it decodes is a copy, or nil if it is empty.
func (c *Codec) Bytes(p *[]byte) {
	if n := c.count(len(*p)); c.decoding {
		*p = append([]byte(nil), c.take(n)...)
	} else {
		c.buf = append(c.buf, *p...)
	}
}

// Slice codes a count and that many items.
func Slice[T any](c *Codec, s *[]T, item func(*T, *Codec)) {
	n := c.count(len(*s))
	if c.decoding {
		// The count is only a claim, so memory grows as items really arrive.
		if *s = nil; n > 0 {
			*s = make([]T, 0, min(n, 32))
		}
		for i := 0; i < n && !c.failed; i++ {
			var zero T
			*s = append(*s, zero)
			item(&(*s)[i], c)
		}
		return
	}
	for i := range *s {
		item(&(*s)[i], c)
	}
}

// count codes how many things follow, each of a byte or more.
func (c *Codec) count(n int) int {
	count := uint64(n)
	Uint(c, &count)
	c.Require(count <= uint64(len(c.buf)))
	if c.failed {
		return 0
	}
	return int(count)
}
