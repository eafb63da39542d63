package integration

import (
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/fluidfs/fluidfs/internal/promise"
)

// author makes a fixture. It notes each thing that it writes, and reads nothing back.
type author struct {
	*cluster
	promise.Contents
	stored fstest.MapFS
}

func newAuthor(t *testing.T) *author {
	return &author{cluster: newCluster(t), stored: fstest.MapFS{}, Contents: promise.Contents{
		Tree: map[string]promise.File{}, Snapshots: map[string]promise.File{}, History: map[string][]string{},
		Conflicts: map[string]string{}, Containers: map[string]string{}, Pins: map[string][]string{},
	}}
}

func (a *author) note(name string, change func(*promise.File)) {
	file := a.Tree[promise.Key(name)]
	change(&file)
	a.Tree[promise.Key(name)] = file
}

func (a *author) noteFile(name, content string) {
	a.note(name, func(f *promise.File) { f.Mode, f.Links, f.Digest = "100644", 1, promise.Digest(content) })
}

func (a *author) write(n *node, name, content string) {
	writeFile(a.t, n.path(name), []byte(content))
	a.noteFile(name, content)
}

func (a *author) mkdir(n *node, name string) {
	must(a.t, os.Mkdir(n.path(name), 0o755))
	a.Tree[name] = promise.File{Mode: "40755"}
}

func (a *author) container(n *node, name, erasure string, flags ...string) {
	if erasure != "" {
		flags = append(flags, "--erasure", erasure)
	}
	n.ctl(append([]string{"container", "create", n.path(name)}, flags...)...)
	a.Tree[name], a.Containers[name] = promise.File{Mode: "40755"}, erasure
	a.settle()
}

func (a *author) pin(n *node, name string) {
	n.ctl("pin", n.path(name))
	a.Pins[n.name] = append(a.Pins[n.name], name)
}

// prose is content that compresses well, and in which no two blocks are alike.
func prose(size int) string {
	var text strings.Builder
	for line := 0; text.Len() < size; line++ {
		text.WriteString(strings.Repeat(fmt.Sprintf("This is part %d of a long story.\n", line), 200))
	}
	return text.String()[:size]
}

// everyKindOfFile fills a new directory.
func (a *author) everyKindOfFile(n *node, dir string) {
	a.mkdir(n, dir)
	a.write(n, dir+"/empty", "")
	a.write(n, dir+"/not \xff UTF-8\n", "an odd name")
	a.write(n, dir+"/noise", string(noise(1, 2000)))
	a.write(n, dir+"/long", prose(mib+mib/4))

	// It has too many extents for one recipe.
	sparse := make([]byte, 40<<14)
	f, err := os.Create(n.path(dir, "sparse"))
	must(a.t, err)
	for at := 0; at < len(sparse); at += 1 << 14 {
		_, err := f.WriteAt(sparse[at:at+copy(sparse[at:], fmt.Sprint("at ", at))], int64(at))
		must(a.t, err)
	}
	must(a.t, f.Truncate(int64(len(sparse))))
	must(a.t, f.Close())
	a.noteFile(dir+"/sparse", string(sparse))
	a.note(dir+"/sparse", func(f *promise.File) { f.HoleAt = int64(len(sparse)) - 1<<12 })

	name, when := dir+"/dressed", time.Date(1969, 7, 20, 20, 17, 40, 123456789, time.UTC)
	a.write(n, name, "with every attribute")
	must(a.t, unix.Setxattr(n.path(name), "user.colour", []byte("blue"), 0))
	must(a.t, unix.Setxattr(n.path(name), "user.blank", nil, 0))
	must(a.t, os.Chown(n.path(name), 1234, 5678))
	must(a.t, unix.Chmod(n.path(name), 0o4750))
	must(a.t, os.Chtimes(n.path(name), when, when))
	must(a.t, os.Link(n.path(name), n.path(dir, "hard link")))
	a.note(name, func(f *promise.File) {
		f.Mode, f.Links, f.Owner, f.Modified = "104750", 2, "1234:5678", when.UnixNano()
		f.Xattrs = map[string]string{"user.colour": "blue", "user.blank": ""}
	})
	a.Tree[dir+"/hard link"] = a.Tree[name]

	must(a.t, os.Symlink("../elsewhere", n.path(dir, "symlink")))
	a.Tree[dir+"/symlink"] = promise.File{Mode: "120777", Target: "../elsewhere"}
	must(a.t, unix.Mkfifo(n.path(dir, "fifo"), 0o600))
	a.Tree[dir+"/fifo"] = promise.File{Mode: "10600"}
}

// past gives a container a file with versions, one that is deleted, and a snapshot that has both.
func (a *author) past(n *node, container string) {
	diary, gone := path.Join(container, "diary"), path.Join(container, "gone")
	write := func(name, content string) {
		a.write(n, name, content)
		a.History[name] = append(a.History[name], promise.Digest(content))
		n.ctl("sync")
	}
	write(diary, "Monday")
	write(diary, "Tuesday")
	write(gone, "soon to go")
	n.ctl("snapshot", "create", n.path(container), "then")
	for _, name := range []string{diary, gone} {
		a.Snapshots[path.Join(container, ".snapshots/then", path.Base(name))] = a.Tree[name]
	}
	write(diary, "Wednesday")
	must(a.t, os.Remove(n.path(gone)))
	delete(a.Tree, gone)
	n.ctl("sync")
}

// keyFlags name a key file as an editor would leave it.
func (c *cluster) keyFlags() []string {
	file := filepath.Join(c.dir, "key")
	must(c.t, os.WriteFile(file, []byte(promise.Secret+"\n"), 0o600))
	return []string{"--key-file", file}
}

// save takes the data directories of all nodes, which must have stopped. It leaves out
// what holds nothing: the socket, and the ballast.
func (a *author) save(name string) {
	for _, n := range a.nodes {
		must(a.t, fs.WalkDir(os.DirFS(n.data), ".", func(file string, entry fs.DirEntry, err error) error {
			switch {
			case err != nil || file == "ballast":
			case entry.IsDir():
				a.stored[path.Join(n.name, file)] = &fstest.MapFile{Mode: fs.ModeDir | 0o700}
			case entry.Type().IsRegular():
				var data []byte
				data, err = os.ReadFile(filepath.Join(n.data, file))
				a.stored[path.Join(n.name, file)] = &fstest.MapFile{Data: data, Mode: 0o600}
			}
			return err
		}))
	}
	if a.Written = time.Now().UTC(); !a.t.Failed() {
		promise.Fixture{Release: *fixturesRelease, Stored: a.stored, Contents: a.Contents}.Save(a.t, name)
	}
}
