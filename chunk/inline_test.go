package chunk

import (
	"bytes"
	"context"
	"testing"

	"github.com/fluidfs/fluidfs/internal/codec"
)

// shelf keeps blobs in a map.
type shelf map[Hash][]byte

func (s shelf) Get(_ context.Context, blob Hash) ([]byte, error) { return s[blob], nil }

func (s shelf) Put(_ context.Context, data []byte) (Hash, error) {
	s[Sum(data)] = bytes.Clone(data)
	return Sum(data), nil
}

func TestAnInlineRecipeIsTheSameContentWithNoBlob(t *testing.T) {
	ctx, blobs, data := t.Context(), shelf{}, bytes.Repeat([]byte("0123"), MaxInlineBytes/4)
	check := func(err error) {
		if t.Helper(); err != nil {
			t.Fatal(err)
		}
	}
	d := NewDraft(blobs, Recipe{})
	check(d.WriteAt(ctx, data, 0))
	made, ok := d.Inline()
	var inline Recipe
	check(codec.Decode(codec.Encode(made.Code), inline.Code))
	check(inline.Blobs(ctx, blobs, Recipe{}, func(Hash, int64) error { return codec.ErrMalformed }))
	var got []byte
	check(inline.Walk(ctx, blobs, 2, 1000, func(p Piece) bool { got = append(got, p.Bytes...); return true }))
	if !ok || inline.Size() != MaxInlineBytes || !bytes.Equal(got, data[2:]) || len(blobs) > 0 {
		t.Fatalf("inline: %v; it reads %q, and stored %d blobs", ok, got, len(blobs))
	}

	// What builds on it must bring all its content, since no node has that as a blob.
	stored, err := NewDraft(blobs, inline).Recipe(ctx)
	check(err)
	var needed int64
	check(stored.Blobs(ctx, blobs, inline, func(_ Hash, bytes int64) error { needed += bytes; return nil }))
	if stored.IsInline() || !stored.Equal(inline) || !inline.Equal(stored) || inline.Equal(Recipe{}) || needed != MaxInlineBytes {
		t.Errorf("stored as %+v, of which %d bytes are needed", stored, needed)
	}

	d = NewDraft(blobs, inline)
	check(d.WriteAt(ctx, []byte("!"), d.Size()))
	if _, ok := d.Inline(); ok {
		t.Error("a recipe holds more than it may")
	}
}
