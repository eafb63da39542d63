package disk

import "path"

// Sub returns the tree under dir. It does not make the directory.
func Sub(fs FS, dir string) FS { return sub{fs, dir} }

type sub struct {
	fs  FS
	dir string
}

func (s sub) path(name string) string { return path.Join(s.dir, name) }

func (s sub) Create(name string) (File, error)  { return s.fs.Create(s.path(name)) }
func (s sub) Open(name string) (File, error)    { return s.fs.Open(s.path(name)) }
func (s sub) Remove(name string) error          { return s.fs.Remove(s.path(name)) }
func (s sub) Rename(from, to string) error      { return s.fs.Rename(s.path(from), s.path(to)) }
func (s sub) MkdirAll(dir string) error         { return s.fs.MkdirAll(s.path(dir)) }
func (s sub) List(dir string) ([]string, error) { return s.fs.List(s.path(dir)) }
func (s sub) SyncDir(dir string) error          { return s.fs.SyncDir(s.path(dir)) }
func (s sub) Space() (Space, error)             { return s.fs.Space() }
