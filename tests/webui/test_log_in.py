from tests.support.web import WEB, log_in


async def test_a_user_logs_in_and_out(site):
    await site.start(0, extra=WEB)
    reader = await log_in(site, "reader", "ola", stays=False)
    assert "Name ola Role reader" in (await reader.get("/account")).words
    assert (await reader.api("/account"))["role"] == "reader"
    assert (await reader.post("/logout")).url == "/login"
    assert (await reader.get("/account")).url == "/login?next=%2Faccount"
