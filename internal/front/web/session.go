package web

import (
	"errors"
	"net/http"
	"net/url"
	"path"
	"strings"
	"time"

	"packd/internal/base/observe"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/account"
)

const (
	cookieName      = "packd_session"
	sessionLifetime = 14 * 24 * time.Hour
	maxFormSize     = 16 << 10
)

// identify takes a login as Git's routes do, or else from the cookie. The cookie holds the token
// encrypted, so it works only for these pages, and only while the token does.
func (req *request) identify() (err error) {
	if req.caller, err = githttp.Authenticate(req.Host, req.r); err != nil || !req.caller.Anonymous() {
		return err
	}
	token, ok := req.sessionToken()
	if !ok {
		return nil
	}
	user, err := req.Host.Accounts.Authenticate(req.ctx, token)
	if errors.Is(err, account.ErrBadLogin) {
		return nil
	}
	req.caller.User = user
	observe.From(req.ctx).User = user.Name
	return err
}

func (req *request) sessionToken() (account.Secret, bool) {
	for _, cookie := range req.r.CookiesNamed(cookieName) { // servers on other ports may have set theirs
		if token, err := req.sessions.Open(cookie.Value); err == nil {
			return token, true
		}
	}
	return "", false
}

type loginPage struct{ Action, Next, Problem string }

func (req *request) loginPage(status int, problem string) error {
	return req.renderStatus(status, "login", "Sign in", loginPage{req.prefix + "/-/login", req.r.FormValue("next"), problem})
}

func (req *request) login() error {
	if err := req.requireOwnForm(); err != nil {
		return err
	}
	token := account.Secret(strings.TrimSpace(req.r.PostFormValue("token")))
	if token.Blank() {
		return req.loginPage(http.StatusForbidden, "Enter a token.")
	}
	_, err := req.Host.Login(req.ctx, githttp.Anonymous(req.r), token)
	if err != nil && host.RefusalOf(err).Kind == host.LoginRequired {
		host.Record(req.ctx, err)
		return req.loginPage(http.StatusForbidden, "That token is wrong, revoked or expired.")
	} else if err != nil {
		return err
	}
	sealed, err := req.sessions.Seal(token, time.Now().Add(sessionLifetime))
	if err != nil {
		return err
	}
	req.setCookie(sealed, sessionLifetime)
	http.Redirect(req.w, req.r, req.prefix+localPath(req.r.PostFormValue("next")), http.StatusSeeOther)
	return nil
}

func (req *request) logout() error {
	if err := req.requireOwnForm(); err != nil {
		return err
	}
	req.setCookie("", -time.Second)
	http.Redirect(req.w, req.r, req.prefix+"/", http.StatusSeeOther)
	return nil
}

// requireOwnForm refuses a form that another site's page sent.
func (req *request) requireOwnForm() error {
	req.r.Body = http.MaxBytesReader(req.w, req.r.Body, maxFormSize)
	public := req.base.Scheme + "://" + req.base.Host // which a proxy may not pass on as the Host
	if req.r.Header.Get("Origin") != public && http.NewCrossOriginProtection().Check(req.r) != nil {
		return host.Refuse(host.Denied, "this form was sent from another site")
	}
	return nil
}

func (req *request) setCookie(value string, lifetime time.Duration) {
	http.SetCookie(req.w, &http.Cookie{
		Name: cookieName, Value: value, Path: req.prefix + "/", MaxAge: int(lifetime.Seconds()),
		HttpOnly: true, SameSite: http.SameSiteLaxMode, Secure: req.base.Scheme == "https",
	})
}

// localPath keeps a redirection on this server.
func localPath(next string) string {
	target, err := url.Parse(next)
	if err != nil {
		return "/"
	}
	return (&url.URL{Path: path.Join("/", target.Path), RawQuery: target.Query().Encode()}).String()
}
