package web

import (
	"context"
	"errors"
	"fmt"
	"net/http"

	"github.com/fluidfs/fluidfs/internal/control"
	"github.com/fluidfs/fluidfs/meta"
)

type resolution struct {
	at
	Keep control.Side `json:"keep"`
	// Seen is the sides as they were shown to the person who chose.
	Seen []sighting `json:"seen"`
}

// sighting has no version for what was gone, or was not a file.
type sighting struct {
	at
	Version string `json:"version"`
}

func (r resolution) check() error {
	err := r.at.check()
	for _, side := range r.Seen {
		err = errors.Join(err, side.check())
	}
	return err
}

// resolve does not act on a choice between versions that are no longer there. A question
// can stay open for long, and the answer would discard work that nobody has looked at.
func resolve(ctx context.Context, c call, r resolution) error {
	for _, side := range r.Seen {
		info, _, err := c.Tree.Stat(ctx, side.path(), nil)
		if err != nil && !errors.Is(err, meta.ErrNotFound) {
			return failedAt(side.path(), err)
		}
		if info.Version != side.Version {
			return refusal{http.StatusConflict, fmt.Errorf("%q has changed since it was shown, so nothing was done: compare the two again", side.path())}
		}
	}
	return c.Node.Resolve(ctx, r.path(), r.Keep)
}
