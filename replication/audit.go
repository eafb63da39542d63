package replication

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/fluidfs/fluidfs/blobstore"
	"github.com/fluidfs/fluidfs/chunk"
	"github.com/fluidfs/fluidfs/internal/codec"
	"github.com/fluidfs/fluidfs/internal/ident"
	"github.com/fluidfs/fluidfs/meta"
)

const maxExamples = 10

// Shortfall is content of which no copy was found. If Versions is zero there is none.
type Shortfall struct {
	// Versions counts those, current or not, that brought such content into a
	// file. Later ones that still have it are not counted again.
	Versions int64
	// Bytes is how much they brought. Of a recipe that cannot be read to its end,
	// it counts all that was not seen.
	Bytes int64
	// Examples are the paths, present or last, of a few of the files.
	Examples []string
	// Unheard are the nodes that were asked and did not answer.
	Unheard []ident.Node
}

// Missing counts what a store lacks of all the versions in a forest. It uses no
// network, and goes by the store's index, so it does not find undiscovered damage.
func Missing(ctx context.Context, store *blobstore.Store, forest *meta.Forest) (Shortfall, error) {
	a := audit{
		forest: forest,
		getter: func(ident.Container) chunk.Getter { return localGetter{store} },
		lacking: func(_ ident.Container, batch []audited) (_ []audited, err error) {
			return slices.DeleteFunc(batch, func(b audited) bool {
				_, found, failure := store.Stat(b.blob)
				if failure != nil {
					err = failure
				}
				return found
			}), err
		},
	}
	err := a.run(ctx)
	if errors.Is(err, errBehind) { // of a container that never got here, no version is known
		err = nil
	}
	return a.Shortfall, err
}

// audit goes through the blobs of every version in a forest.
type audit struct {
	forest *meta.Forest
	getter func(ident.Container) chunk.Getter
	// lacking returns those of a batch that fall short, in order.
	lacking func(in ident.Container, batch []audited) ([]audited, error)

	Shortfall
	batch []audited
}

// audited is a blob, and the version that brought it.
type audited struct {
	want
	of *auditedVersion
}

type auditedVersion struct {
	ino   meta.Ino
	short bool
}

// run ends with errBehind if it had to pass over a container.
func (a *audit) run(ctx context.Context) error {
	var passedOver error
	defer func() { slices.Sort(a.Examples) }()
	for _, id := range a.forest.Containers() {
		if err := a.container(ctx, id); errors.Is(err, errBehind) {
			passedOver = err
		} else if err != nil {
			return err
		}
	}
	return passedOver
}

func (a *audit) container(ctx context.Context, id ident.Container) error {
	for at := (position{}); ctx.Err() == nil; {
		info, page, err := events(a.forest, id, at.at, eventsPerPage)
		switch {
		case err != nil:
			return err
		case at != position{} && info.Generation != at.generation:
			return fmt.Errorf("container %d failed over while it was being checked: try again", id)
		case len(page) == 0:
			return a.flush(id)
		}
		for _, e := range page {
			if isVersion(e) {
				if err := a.version(ctx, id, e); err != nil {
					return err
				}
			}
		}
		at = position{info.Generation, page[len(page)-1].At}
	}
	return ctx.Err()
}

func (a *audit) version(ctx context.Context, id ident.Container, e meta.Event) error {
	version, parent, err := versionOf(a.forest, id, e)
	if err != nil {
		return err
	}
	of, unseenBytes, partial := &auditedVersion{ino: e.Ino}, version.Recipe.DataBytes(), false
	unread := func(err error) error {
		switch {
		case errors.Is(err, ErrLost), errors.Is(err, codec.ErrMalformed): // nobody can use what is below it
		case errors.Is(err, ErrUnreachable), absent(err):
			partial = true
		default:
			return err
		}
		return nil
	}
	err = version.Recipe.Salvage(ctx, a.getter(id), parent.Recipe, unread, func(blob chunk.Hash, bytes int64) error {
		unseenBytes -= bytes
		if a.batch = append(a.batch, audited{want{in: id, blob: blob, bytes: bytes}, of}); len(a.batch) < maxRequestHashes {
			return ctx.Err()
		}
		return a.flush(id)
	})
	if partial {
		a.count(of, max(unseenBytes, 0))
	}
	return err
}

func (a *audit) flush(in ident.Container) error {
	short, err := a.lacking(in, a.batch)
	for _, b := range short {
		a.count(b.of, b.bytes)
	}
	a.batch = a.batch[:0]
	return err
}

func (a *audit) count(v *auditedVersion, bytes int64) {
	if a.Bytes += bytes; v.short {
		return
	}
	v.short, a.Versions = true, a.Versions+1
	if len(a.Examples) == maxExamples {
		return
	}
	if n, err := a.forest.Locate(v.ino); err == nil { // the count matters, and an example does not
		if name, err := a.forest.PathOf(n); err == nil && !slices.Contains(a.Examples, name) {
			a.Examples = append(a.Examples, name)
		}
	}
}
