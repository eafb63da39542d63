package control

import (
	"context"
	"net/http"
	"time"
)

// Past is the part of a Node that keeps what files once were, and brings that back.
type Past interface {
	// These three act on the container that a path lies in.
	CreateSnapshot(ctx context.Context, path, name string) (Snapshot, error)
	RemoveSnapshot(ctx context.Context, path, name string) error
	// Snapshots lists those of all containers if the path is empty.
	Snapshots(ctx context.Context, path string) ([]Snapshot, error)

	// Revisions returns a page of a path's history. The cursor is that of the page before, if any.
	Revisions(ctx context.Context, path string, cursor []byte) (RevisionPage, error)
	// Restore gives no program a privilege that its caller could not.
	Restore(ctx context.Context, r Restoration, caller Owner, progress func(Progress)) (Restored, error)
}

// Snapshot is a container as it was at one moment.
type Snapshot struct {
	Name      string    `json:"name"`
	Container Path      `json:"container"`
	Path      Path      `json:"path"` // where it is browsed
	Time      time.Time `json:"time"`
	Node      string    `json:"node"`
}

// Revision is a line in the history of a path.
type Revision struct {
	Action  string    `json:"action"` // "write" or "delete"
	Path    Path      `json:"path"`
	Type    string    `json:"type"`              // "file", "directory", "symlink" or "other"
	Version string    `json:"version,omitempty"` // of a write
	Time    time.Time `json:"time"`
	Node    string    `json:"node"`
	Size    int64     `json:"size_bytes"`
	Current bool      `json:"current"`
}

// RevisionPage is some of those, newest first.
type RevisionPage struct {
	Revisions []Revision `json:"revisions"`
	// Cursor is nil after the last page.
	Cursor []byte `json:"cursor"`
}

// Restoration says what to bring back. With no Version, At or Snapshot, that is what was
// last deleted at or under the path.
type Restoration struct {
	Path     Path      `json:"path"`
	To       Path      `json:"to,omitempty"`
	Version  string    `json:"version,omitempty"`
	At       time.Time `json:"at,omitzero"`
	Snapshot string    `json:"snapshot,omitempty"`
}

// Restored is what a restore has done.
type Restored struct {
	Files       int64 `json:"files"`
	Directories int64 `json:"directories"`
	Bytes       int64 `json:"bytes"`
	Unchanged   int64 `json:"unchanged"`
	// DeletedAt is when the deletion began, if it has undone one.
	DeletedAt time.Time `json:"deleted_at,omitzero"`
	// Missed counts the paths that are not as they were. Misses names the first hundred.
	Missed int64  `json:"missed"`
	Misses []Miss `json:"misses"`
}

// Miss is a path that a restore could not bring back, or not quite.
type Miss struct {
	Path   Path   `json:"path"`
	Reason string `json:"reason"`
}

func (s *Server) pastRoutes(mux *http.ServeMux) {
	route(s, mux, "create-snapshot", func(ctx context.Context, c call) (Snapshot, error) {
		return c.node.CreateSnapshot(ctx, string(c.Path), c.Name)
	})
	route(s, mux, "remove-snapshot", func(ctx context.Context, c call) (none, error) {
		return none{}, c.node.RemoveSnapshot(ctx, string(c.Path), c.Name)
	})
	route(s, mux, "snapshots", func(ctx context.Context, c call) ([]Snapshot, error) {
		return c.node.Snapshots(ctx, string(c.Path))
	})
	route(s, mux, "revisions", func(ctx context.Context, c call) (RevisionPage, error) {
		return c.node.Revisions(ctx, string(c.Path), c.Query.Cursor)
	})
	route(s, mux, "restore", func(ctx context.Context, c call) (Restored, error) {
		owner, err := caller(ctx)
		if err != nil {
			return Restored{}, err
		}
		return c.node.Restore(ctx, c.Restoration, owner, c.progress)
	})
}

// CreateSnapshot takes one of the container that a path lies in. An empty name is the time.
func (c *Client) CreateSnapshot(ctx context.Context, path, name string) (Snapshot, error) {
	inside, err := c.resolve(ctx, path)
	if err != nil {
		return Snapshot{}, err
	}
	return post[Snapshot](ctx, c, "create-snapshot", request{Path: Path(inside), Name: name}, nil)
}

// RemoveSnapshot removes one of the container that a path lies in.
func (c *Client) RemoveSnapshot(ctx context.Context, path, name string) error {
	return c.postAt(ctx, "remove-snapshot", path, request{Name: name})
}

// Snapshots lists those of the container that a path lies in, or of all if it is empty.
func (c *Client) Snapshots(ctx context.Context, path string) ([]Snapshot, error) {
	if path == "" {
		return post[[]Snapshot](ctx, c, "snapshots", request{}, nil)
	}
	return postPath[[]Snapshot](ctx, c, "snapshots", path, nil)
}

// Revisions reads the history of a path, newest first, for as long as read wants more.
// A symbolic link at the path's end is not followed.
func (c *Client) Revisions(ctx context.Context, path string, read func([]Revision) (more bool, err error)) error {
	inside, err := c.resolveName(ctx, path)
	if err != nil {
		return err
	}
	for req := (request{Path: Path(inside)}); ; {
		page, err := post[RevisionPage](ctx, c, "revisions", req, nil)
		if err != nil {
			return err
		}
		more, err := read(page.Revisions)
		if req.Query.Cursor = page.Cursor; err != nil || !more || page.Cursor == nil {
			return err
		}
	}
}

// Restore brings back a file or a tree. A symbolic link at the end of a path is not followed.
func (c *Client) Restore(ctx context.Context, r Restoration, progress func(Progress)) (Restored, error) {
	from, err := c.resolveName(ctx, string(r.Path))
	if r.Path = Path(from); err == nil && r.To != "" {
		var to string
		to, err = c.resolveName(ctx, string(r.To))
		r.To = Path(to)
	}
	if err != nil {
		return Restored{}, err
	}
	return post[Restored](ctx, c, "restore", request{Restoration: r}, progress)
}
