package control

import (
	"cmp"
	"context"
	"errors"
	"net/http"
	"os"
	"path/filepath"
	"syscall"
)

// Mount is where a node is mounted, and what it shows there. It is zero for a
// node without one.
type Mount struct {
	Dir Path `json:"dir,omitempty"`
	// Subdir is the directory that Dir shows. It is empty for the whole file system.
	Subdir   Path `json:"subdir,omitempty"`
	ReadOnly bool `json:"read_only,omitempty"`
}

// Shows returns where the shell sees a path from the top of the file system, if it does.
func (m Mount) Shows(path Path) (string, bool) {
	rest, ok := below(cmp.Or(string(m.Subdir), "/"), string(path))
	return filepath.Join(string(m.Dir), rest), ok
}

// inside is the inverse of Shows.
func (m Mount) inside(path string) (string, bool) {
	rest, ok := below(cmp.Or(string(m.Dir), "/"), path)
	return filepath.Join(string(m.Subdir), rest), ok
}

// Mounter is a node's mount.
type Mounter interface {
	// Describe answers at once. Beside an error, it gives the mount as it began.
	Describe() (Mount, error)
	// Unmount stops the node too, once ctx has ended: that is, once its answer is out.
	Unmount(ctx context.Context, force bool, progress func(Progress)) (Outcome, error)
}

// fixedMount stands in until a Mounter is offered.
type fixedMount Mount

func (m fixedMount) Describe() (Mount, error) { return Mount(m), nil }

func (fixedMount) Unmount(context.Context, bool, func(Progress)) (Outcome, error) {
	return Outcome{}, errors.New("this node has no mount: to stop it, run fluidctl sync and send it SIGTERM")
}

// OfferMount has m answer for the mount. It comes before Attach.
func (s *Server) OfferMount(m Mounter) { s.mount = m }

func (s *Server) mountRoutes(mux *http.ServeMux) {
	route(s, mux, "mount", func(context.Context, call) (Mount, error) {
		return s.mount.Describe()
	})
	route(s, mux, "unmount", func(ctx context.Context, c call) (Outcome, error) {
		return s.mount.Unmount(ctx, c.Force, c.progress)
	})
}

// WithMount adds the mount to a node's status.
func (s *Server) WithMount(status Status) Status {
	m, err := s.mount.Describe()
	if err != nil {
		status.Warnings = append(status.Warnings, err.Error())
	}
	status.Mount, status.Subdir, status.ReadOnly = m.Dir, m.Subdir, m.ReadOnly
	return status
}

// Mounted returns the mount that a status tells of.
func (s Status) Mounted() Mount { return Mount{s.Mount, s.Subdir, s.ReadOnly} }

// Mount returns where the node is mounted, if anywhere.
func (c *Client) Mount(ctx context.Context) (Mount, error) {
	return post[Mount](ctx, c, "mount", request{}, nil)
}

// Unmount commits the node's work, unmounts it, and returns when it has let go of its
// data directory. With force, neither open files nor uncommitted work hold that up.
func (c *Client) Unmount(ctx context.Context, force bool, progress func(Progress)) (Outcome, error) {
	outcome, err := post[Outcome](ctx, c, "unmount", request{Force: force}, progress)
	if err != nil {
		return outcome, err
	}
	unlocked := make(chan error, 1)
	go func() { unlocked <- awaitUnlocked(c.dir) }()
	select {
	case err = <-unlocked:
		return outcome, err
	case <-ctx.Done():
		return outcome, context.Cause(ctx)
	}
}

// awaitUnlocked waits for the lock that a daemon holds on its data directory.
func awaitUnlocked(name string) error {
	dir, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(syscall.Flock(int(dir.Fd()), syscall.LOCK_SH), dir.Close())
}
