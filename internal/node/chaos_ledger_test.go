package node

import (
	"errors"
	"fmt"
	"path"
	"strings"
	"testing"
	"time"

	"github.com/fluidfs/fluidfs/meta"
)

// tally knows every piece of content that was written. Files are made of these
// records, each of which starts with its number.
type tally struct{ records []*record }

type record struct {
	text         string
	by           *computer
	at           time.Time
	acknowledged bool
	synced       bool
	excused      bool // somebody saw it, and then replaced or deleted it
}

func (l *tally) newRecord(by *computer, padBytes int) *record {
	r := &record{text: fmt.Sprint(len(l.records), ";", noise(uint64(len(l.records)), padBytes)), by: by}
	l.records = append(l.records, r)
	return r
}

// parse fails the test on bytes that nobody wrote.
func (l *tally) parse(t *testing.T, content string) (numbers []int) {
	for content != "" {
		var i int
		if _, err := fmt.Sscanf(content, "%d;", &i); err != nil || i < 0 || i >= len(l.records) || !strings.HasPrefix(content, l.records[i].text) {
			t.Fatalf("after the records %v a file has %.40q, which nobody wrote", numbers, content)
		}
		numbers, content = append(numbers, i), content[len(l.records[i].text):]
	}
	return numbers
}

func (l *tally) excuse(t *testing.T, content string) []int {
	numbers := l.parse(t, content)
	for _, i := range numbers {
		l.records[i].excused = true
	}
	return numbers
}

// powerLost takes back what close does not promise: the last second's records.
func (l *tally) powerLost(c *computer) {
	for _, r := range l.records {
		if r.by == c && !r.synced && time.Since(r.at) <= time.Second {
			r.acknowledged = false
		}
	}
}

func (c *chaos) judge(tree files) {
	present, listing := map[int]bool{}, files{}
	for name, content := range tree {
		numbers := c.parse(c.t, content)
		listing[name] = fmt.Sprint(numbers)
		inFile := map[int]bool{}
		for _, i := range numbers {
			if inFile[i] {
				c.t.Errorf("%s has record %d twice", name, i)
			}
			present[i], inFile[i] = true, true
		}
	}
	c.note("the tree is%v", listing)
	var kept, excused int
	for i, r := range c.records {
		switch {
		case !r.acknowledged:
		case present[i]:
			kept++
		case r.excused:
			excused++
		default:
			c.t.Errorf("record %d, by %s, is lost", i, r.by.Name)
		}
	}
	c.t.Logf("%d records are present and %d were taken away knowingly, of %d; %d conflicts", kept, excused, len(c.records), len(c.computers[0].conflicts()))
}

// inodes describes the inode at each path. It fails unless they form one tree, outside
// of which nothing has a name.
func (c *computer) inodes() (files, error) {
	described, seen := files{}, map[meta.Ino]bool{}
	links, subdirs := map[meta.Ino]uint32{}, map[meta.Ino]uint32{}
	err := c.walk("", meta.Root, func(name string, dir meta.Ino, e meta.Entry) error {
		n, statErr := c.volume.Stat(c.w.t.Context(), e.Ino)
		found, err := c.lookup(name)
		switch err := errors.Join(statErr, err); {
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		case seen[e.Ino] || found.Ino != e.Ino || n.Mode&meta.TypeMask != e.Type:
			return fmt.Errorf("%s is listed as %+v, and is %+v; seen before: %v", name, e, found.Inode, seen[e.Ino])
		case !e.IsGraft() && n.Parent != dir || !e.IsDir() && n.Links != 1:
			return fmt.Errorf("%s, in %d, is %+v", name, dir, n.Inode)
		case e.IsDir():
			links[e.Ino] = n.Links
			subdirs[dir]++
		}
		seen[e.Ino] = true
		described[path.Join("/", name)] = fmt.Sprintf("%x %o %d %v", n.Ino, n.Mode, n.Size, n.Version)
		return nil
	})
	for dir, count := range links {
		if err == nil && count != 2+subdirs[dir] {
			err = fmt.Errorf("directory %d has %d links and %d subdirectories", dir, count, subdirs[dir])
		}
	}
	_, usage, spaceErr := c.volume.Space()
	if err = errors.Join(err, spaceErr); err == nil && int(usage.Inodes) != 1+len(seen) {
		err = fmt.Errorf("%d inodes have names, and %d can be reached", usage.Inodes, 1+len(seen))
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.Name, err)
	}
	return described, nil
}
