package control

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

// maxLinks is how many symbolic links Linux follows in one path.
const maxLinks = 40

// resolve turns a path as the shell sees it into one from the top of the file
// system. A node without a mount takes paths from that top.
//
// Links inside the mount are read from the node and not through the kernel,
// because a mount makes its callers wait while no quorum is in reach.
func (c *Client) resolve(ctx context.Context, path string) (string, error) {
	if path == "" {
		return "", errors.New("the path is empty")
	}
	mount, err := c.Mount(ctx)
	if err != nil {
		return "", err
	}
	start := "/"
	if mount.Dir != "" && !filepath.IsAbs(path) {
		// Unlike os.Getwd, this looks at no directory.
		if start, err = syscall.Getwd(); err != nil {
			return "", fmt.Errorf("cannot find the current directory (%w): give an absolute path", err)
		}
	}
	resolved, err := followLinks(start, path, func(path string) (string, error) {
		if inside, ok := mount.inside(path); ok {
			target, err := post[Path](ctx, c, "readlink", request{Path: Path(inside)}, nil)
			return string(target), err
		}
		target, _ := os.Readlink(path) // what cannot be read as a link is taken by its name
		return target, nil
	})
	if err != nil {
		return "", err
	}
	inside, ok := mount.inside(resolved)
	if !ok {
		return "", fmt.Errorf("%q is not inside this node's mount, %q: for another mount, name its data directory with --data", resolved, mount.Dir)
	}
	return inside, nil
}

// resolveName is resolve, except that it follows no symbolic link at the end of a
// path inside the mount.
func (c *Client) resolveName(ctx context.Context, path string) (string, error) {
	dir, name := filepath.Split(strings.TrimRight(path, "/"))
	if name != "" && name != ".." {
		if inside, err := c.resolve(ctx, cmp.Or(dir, ".")); err == nil {
			return filepath.Join(inside, name), nil
		}
	}
	return c.resolve(ctx, path) // it may be the mount point, or a link that leads in
}

// followLinks walks path from the directory at, and returns where it leads.
// readlink returns "" for what is not a link.
func followLinks(at, path string, readlink func(string) (string, error)) (string, error) {
	for rest, links := path, 0; rest != ""; {
		if filepath.IsAbs(rest) {
			at = "/"
		}
		name, after, _ := strings.Cut(strings.TrimLeft(rest, "/"), "/")
		next := filepath.Join(at, name)
		rest = strings.TrimLeft(after, "/")
		switch target, err := readlink(next); {
		case err != nil:
			return "", err
		case target == "":
			at = next
		case links == maxLinks:
			return "", fmt.Errorf("%q: %w", path, syscall.ELOOP)
		default:
			rest, links = target+"/"+rest, links+1
		}
	}
	return at, nil
}

// below returns path as seen from top, if it is at or under top.
func below(top, path string) (string, bool) {
	rest, err := filepath.Rel(top, path)
	return filepath.Join("/", rest), err == nil && filepath.IsLocal(rest)
}
